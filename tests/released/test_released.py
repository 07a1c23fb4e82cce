"""A program written against a release keeps working. Each JSON file is that release's record."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest

from tests.released import interface

pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")

# The shares now follow the kind of inference. Under "asymptotic" they are still "iid".
NEW_DEFAULTS = {"KEYWORD_ONLY shares='iid'": "KEYWORD_ONLY shares=None"}


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text("utf-8"))


def assert_kept(old, new, where):
    """Mappings may gain keys, and nothing else may change."""
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{where} lost {key}"
            assert_kept(old[key], new[key], f"{where}.{key}")
    elif isinstance(old, list):
        for position, pair in enumerate(zip(old, new, strict=True)):
            assert_kept(*pair, f"{where}[{position}]")
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=1e-7, abs=1e-12), where
    else:
        assert new == old, where


def test_names_and_signatures(release):
    for owner, instance in interface.objects().items():
        now = interface.members(instance)
        for name, old in release["members"][owner].items():
            assert name in now, f"{owner} lost {name}"
            if old is not None:
                if (owner, name) == ("ap", "fit"):
                    old = [NEW_DEFAULTS.get(each, each) for each in old]
                added = [each for each in now[name] if each not in old]
                assert [each for each in now[name] if each in old] == old, name
                assert all("=" in each for each in added), name
                positional = [each for each in old if each.startswith("POSITIONAL")]
                assert now[name][: len(positional)] == positional, name


def test_flags(release):
    for command, now in interface.flags().items():
        assert set(release["flags"][command]) <= set(now)


def test_the_released_numbers_are_the_asymptotic_ones(release):
    assert_kept(release["numbers"], interface.numbers(inference="asymptotic"), "numbers")


def test_the_command_lines_json_and_csv_only_gain_fields(release):
    old, new = release["stored"], interface.stored("--inference", "asymptotic")
    assert_kept(old["json"], new["json"], "json")
    before, after = (pd.read_csv(io.StringIO(each["csv"])) for each in (old, new))
    pd.testing.assert_frame_equal(after.iloc[:, : before.shape[1]], before, rtol=1e-7)


def test_the_defaults_keep_the_estimates_and_the_stored_fields(release):
    now = interface.numbers()
    for name in ("robust", "weighted", "two-way", "event", "regression"):
        assert_kept(release["numbers"][name]["Estimate"], now[name]["Estimate"], name)
    old, new = release["stored"], interface.stored()
    assert set(old["json"]) <= set(new["json"])
    assert set(old["json"]["estimates"]["rho_b"]) <= set(new["json"]["estimates"]["rho_b"])
    assert new["csv"].startswith(old["csv"].splitlines()[0])
