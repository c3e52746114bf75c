"""Programs written against a release keep working, and what it stored keeps opening."""

import json
from pathlib import Path

import numpy as np
import pytest

from streamrir import EchoCanceller, open_field
from streamrir.simulation import Room, white_noise
from tests.releases.surface import command_surface, python_surface
from tests.scenes import power_db, python, succeeded

HERE = Path(__file__).parent
STORED = HERE / "stored_c8e316a"
every_release = pytest.mark.parametrize("release", ["c8e316a", "9aa8dec", "8dba6f5"])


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
    now = python_surface()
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


def test_a_stored_field_gives_what_it_gave():
    """Of two microphones on a turntable."""
    field = open_field(STORED / "field")
    expected = np.load(STORED / "expected.npz")
    np.testing.assert_allclose(field.rir_at(expected["places"]), expected["rirs"], atol=1e-6)
    np.testing.assert_allclose(field.uncertainty_db_at(expected["places"]), expected["uncertainty_db"], atol=0.1)


def test_a_stored_state_still_cancels_from_the_start():
    """It is from a call in this room, at this place and latency, with another feed."""
    feed = white_noise(4000, seed=5)
    echo = Room(order=3).record(feed, np.tile([2, 3, 1], (len(feed), 1)))
    mic = np.pad(echo, (1000, 0))[: len(feed)]

    def removed_db(state):
        canceller = EchoCanceller(16000, state=state)
        clean = canceller.process(feed, mic)[canceller.latency :]
        return power_db(mic[1500:2500]) - power_db(clean[1500:2500])

    assert removed_db(np.load(STORED / "state.npz")) > 30
    assert removed_db(None) < 10
