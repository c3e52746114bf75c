"""What `measure` makes of what it heard."""

import numpy as np
import pytest
from scipy.signal import fftconvolve

from streamrir.live.sweep import deconvolve, exponential_sweep
from streamrir.simulation import Room
from tests.echoes import filtered, hiss
from tests.scenes import RATE, delayed

PLAYED = np.pad(exponential_sweep(RATE, 0.5, -26), (4000, 24000))
NOISE = hiss(len(PLAYED), 1e-5)
CABLE = filtered(delayed(PLAYED, 700), 20, "highpass", order=2)


def heard_in(order):
    return fftconvolve(CABLE, Room(order=order).rir((1.94, 3.1, 1.09), 1000))[: len(PLAYED)] + NOISE


def measured(*inputs, has_loopback=True):
    return deconvolve(PLAYED[:, None], np.transpose(inputs), RATE, 1000, has_loopback, None)


@pytest.mark.parametrize("order", [0, 3])
def test_right_cabling_is_accepted_and_swapped_cabling_refused(order):
    assert measured(heard_in(order), CABLE).rir.argmax() == 42
    with pytest.raises(ValueError, match="swapped"):
        measured(CABLE, heard_in(order))


@pytest.mark.parametrize(
    ("inputs", "has_loopback", "words"),
    [
        ((0 * NOISE, CABLE), True, "Microphone 1 is silent"),
        ((NOISE,), False, "Microphone 1 heard only noise"),
        (
            (heard_in(3), NOISE + 0.01 * np.sin(np.arange(len(NOISE)) * np.pi / 160)),
            False,
            "Microphone 2 heard only noise",
        ),
        ((heard_in(3), NOISE), True, "did not come back"),
        ((heard_in(3), delayed(heard_in(3), -20)), True, "holds a room"),
        ((1e-3 * CABLE + NOISE, CABLE), True, "through the wiring"),
    ],
)
def test_what_cannot_be_an_rir_is_refused(inputs, has_loopback, words):
    with pytest.raises(ValueError, match=words):
        measured(*inputs, has_loopback=has_loopback)


def test_a_cable_taken_for_the_microphone_is_named():
    assert "a cable" in measured(CABLE + NOISE, has_loopback=False).warnings[0]
    assert measured(heard_in(3), has_loopback=False).warnings == []
