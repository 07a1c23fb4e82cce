"""The name under which `fitting` passes its arguments to `distributed.fitting`."""

from typing import Any


def preview(spec: Any, options: Any, data: Any, notes: Any) -> tuple[Any, Any]:
    return spec, options
