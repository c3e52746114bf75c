import numpy as np
import pytest

from streamrir.dsp.signals import Channels, as_pair
from streamrir.frontend.delay.aligner import Timing
from streamrir.frontend.front_end import FrontEnd
from streamrir.frontend.plan import Plan
from streamrir.settings import Settings
from streamrir.simulation import white_noise


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [-200, 20, 200])
def test_ten_minutes_of_drift_never_push_the_direct_sound_out(ppm):
    rate, taps = 8000, 256
    feed, now = white_noise(600 * rate), np.arange(600 * rate)
    lags = 400 + ppm * 1e-6 * now
    front_end = FrontEnd(Plan(Settings(rate, taps), timing=Timing.FOLLOWED), Channels(1))
    front_end.add(*as_pair(feed, np.interp(now - lags, now, feed)))
    direct = [lags[block.start] - block.delay for block in front_end.blocks()]
    assert 8 < min(direct) <= max(direct) < taps / 2
