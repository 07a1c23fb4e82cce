"""Draw the images in docs/img by running the pages' examples. Run: python docs/make_figures.py"""

import os
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent


def draw(page: Path) -> None:
    """Run a page's examples, which save its images, and keep those that the page shows."""
    text = page.read_text("utf-8")
    images = re.findall(r"img/([\w-]+\.png)\)", text)
    if not images:
        return
    examples = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
    exec("\n".join(examples), {"__name__": "__main__"})
    for name in images:
        shutil.copyfile(name, DOCS / "img" / name)


def main() -> None:
    matplotlib.use("Agg")
    matplotlib.rcParams["savefig.dpi"] = 110
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
            draw(page)
        os.chdir(DOCS)


if __name__ == "__main__":
    main()
