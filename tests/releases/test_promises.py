"""Programs written against a release keep working."""

import json
from pathlib import Path

import pytest

from tests.releases.surface import command_surface, python_surface
from tests.scenes import ROOT, python, succeeded

HERE = Path(__file__).parent
every_release = pytest.mark.parametrize("release", ["9aa8dec", "8dba6f5"])


def call_breaks(old, new):
    """Why a call that suited the old arguments might not mean the same to the new ones."""
    now = {
        name: (position if by_position else None, default) for position, (name, by_position, default) in enumerate(new)
    }
    for position, (name, by_position, default) in enumerate(old):
        new_position, new_default = now.pop(name, (None, "gone"))
        if (
            new_default == "gone"
            or (by_position and new_position != position)
            or default not in ("required", new_default)
        ):
            yield f"{name} changed"
    yield from (f"{name} is new and required" for name, (_, default) in now.items() if default == "required")


@pytest.mark.parametrize(
    ("new", "breaks"),
    [
        ([["a", True, "0"], ["b", True, "1"], ["c", False, "2"]], False),
        ([["a", True, "required"], ["b", True, "2"]], True),
        ([["b", True, "1"], ["a", True, "required"]], True),
        ([["a", True, "required"], ["b", False, "1"]], True),
        ([["b", True, "1"]], True),
        ([["a", True, "required"], ["b", True, "1"], ["c", False, "required"]], True),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(new, breaks):
    assert any(call_breaks([["a", True, "required"], ["b", True, "1"]], new)) == breaks


@every_release
def test_names_arguments_and_defaults(release):
    now = python_surface(ROOT / "tests/files/format1/run")
    for name, old in json.loads((HERE / f"{release}.json").read_text())["python"].items():
        if isinstance(old, list):
            assert not list(call_breaks(old, now[name])), name
        else:
            assert now[name] == old, name


@every_release
def test_commands_flags_and_defaults(release):
    now = command_surface()
    for command, flags in json.loads((HERE / f"{release}.json").read_text())["commands"].items():
        unmatched = list(now[command])
        for spellings, default, choices in flags:
            (match,) = (each for each in unmatched if set(spellings) <= set(each[0]))
            unmatched.remove(match)
            assert default in ("required", match[1]), (command, spellings)
            assert set(choices) <= set(match[2]), (command, spellings)
        assert "required" not in [default for _, default, _ in unmatched], command


@every_release
def test_its_program_still_runs(release, tmp_path):
    succeeded(python(HERE / f"program_{release}.py", cwd=tmp_path))
