import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamrir import misalignment_db
from streamrir.motion.arrivals import onset
from streamrir.motion.warp import warp


def pulse(centre):
    lags = np.arange(160) - centre
    return np.float32([np.exp(-((lags / 4) ** 2)) * np.cos(1.5 * lags)])


@given(st.floats(-2, 2))
def test_a_warp_is_a_fractional_delay(shift):
    assert misalignment_db(warp(pulse(80), np.full(160, shift)), pulse(80 + shift)) < -45


@given(st.integers(0, 1000))
def test_a_warp_never_adds_energy(seed):
    rir, shifts = np.random.default_rng(seed).standard_normal((2, 1, 100))
    assert np.linalg.norm(warp(rir, shifts)) <= np.linalg.norm(rir) * (1 + 1e-6)


def test_the_onset_is_the_direct_sound_even_when_a_reflection_is_louder():
    assert onset((0.4 * pulse(40) + pulse(100))[0]) == 40
