import numpy as np
import pytest
from scipy.signal import fftconvolve

from streamrir.methods.subband.filter_bank import PRECURSORS, QUICK, SHARP, FilterBank
from streamrir.simulation import white_noise
from tests.scenes import power_db

pytestmark = [
    pytest.mark.parametrize("samplerate", [8000, 16000, 44100]),
    pytest.mark.parametrize("design", [QUICK, SHARP], ids=["quick", "sharp"]),
]
RIR = np.pad(white_noise(300, seed=1), (100, 0))


def test_it_gives_back_signals_and_rirs(samplerate, design):
    bank, signal = FilterBank(samplerate, design), white_noise(2 * samplerate)
    first, samples = 20 * bank.step, samplerate // 2
    joined = bank.synthesise(bank.analyse(signal), first, samples)
    assert power_db(joined - signal[design.reach * bank.step + first :][:samples]) < power_db(signal) - 40
    assert power_db(bank.synthesise_taps(bank.taps_of(RIR, 24), PRECURSORS * bank.step, 400) - RIR) < power_db(RIR) - 30


def test_in_each_band_the_mic_is_the_feed_through_the_taps(samplerate, design):
    bank, feed = FilterBank(samplerate, design), white_noise(2 * samplerate)
    sent, heard = (bank.analyse(each) for each in (feed, fftconvolve(feed, RIR)[: len(feed)]))
    modelled = fftconvolve(sent, bank.taps_of(RIR, 24), axes=1)[:, PRECURSORS:]
    error = (modelled[:, : heard.shape[1]] - heard)[:, 24:-PRECURSORS]
    assert power_db(np.abs(error)) < power_db(np.abs(heard)) - (30 if design is QUICK else 18)
