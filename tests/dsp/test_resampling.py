import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrir.dsp.resampling import Resampler, resample


@pytest.mark.parametrize(("from_hz", "to_hz"), [(48000, 16000), (44100, 16000), (8000, 16000), (16000, 44100)])
def test_a_tone_keeps_its_level_and_timing(from_hz, to_hz):
    def tone(rate):
        return np.sin(2 * np.pi * 3000 * np.arange(rate) / rate)[:, None]

    converted = resample(tone(from_hz), from_hz, to_hz)
    assert len(converted) == to_hz
    np.testing.assert_allclose(converted[500:-500], tone(to_hz)[500:-500], atol=3e-4)


def test_what_the_lower_rate_cannot_hold_is_removed():
    assert (
        np.abs(resample(np.sin(2 * np.pi * 9000 * np.arange(9600) / 48000)[:, None], 48000, 16000)[99:-99]).max() < 2e-4
    )


@given(st.lists(st.integers(0, 5000), max_size=8), st.sampled_from([8000, 44100, 48000]))
def test_cutting_changes_no_bit(cuts, rate):
    signal = np.random.default_rng(0).standard_normal((5000, 2)).astype(np.float32)
    resampler = Resampler(rate, 16000, 2)
    pieces = [resampler.process(piece) for piece in np.split(signal, sorted(cuts))]
    np.testing.assert_array_equal(np.concatenate([*pieces, resampler.finish()]), resample(signal, rate, 16000))


@pytest.mark.parametrize("rate", [44100, 22050, 48000, 11025])
def test_it_holds_back_no_more_than_its_filter_reaches(rate):
    resampler, made = Resampler(rate, 16000, 1), 0
    for pieces in range(1, 200):
        made += len(resampler.process(np.ones((37, 1), np.float32)))
        assert 37 * pieces / rate - made / 16000 <= 33 / min(rate, 16000)
