import numpy as np
import pytest

from streamrir.dsp.signals import Channels
from streamrir.frontend.delay.aligner import Aligner
from streamrir.simulation.room import white_noise


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [-200, 20, 200])
def test_ten_minutes_of_drift_never_push_the_direct_sound_out(ppm):
    rate, taps = 8000, 256
    feed, now = white_noise(600 * rate), np.arange(600 * rate)
    lags = 400 + ppm * 1e-6 * now
    aligner = Aligner(rate, taps, Channels(1))
    direct = [
        lags[block.start] - block.delay
        for block in aligner.push(feed[:, None], np.interp(now - lags, now, feed)[:, None])
    ]
    assert 8 < min(direct) <= max(direct) < taps / 2
