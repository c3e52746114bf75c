import numpy as np
import pytest

from streamrir.dsp.signals import Channels, as_pair
from streamrir.frontend.delay.aligner import Aligner, SearchHints, Start, Timing
from streamrir.frontend.front_end import FrontEnd
from streamrir.frontend.plan import Plan
from streamrir.settings import Settings
from streamrir.simulation import white_noise
from tests.scenes import RATE, delayed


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


def test_a_step_that_the_finder_and_the_foreground_both_see_counts_once():
    """A causal delay stops at 0, so it does not show that the finder has followed this one."""
    feed = white_noise(2 * RATE)
    mic = np.r_[delayed(feed, 180)[:RATE], delayed(feed, 20)[RATE:]]
    settings = Settings(RATE, 512)
    aligner = Aligner(settings, Channels(1, 1), None, Start(0, Timing.CAUSAL))
    for blocks in zip(feed.reshape(-1, settings.block, 1), mic.reshape(-1, settings.block, 1), strict=True):
        aligner.add(*blocks, SearchHints())
        aligner.take_block()
    assert (aligner.delay, aligner.onset.lag) == (0, pytest.approx(20, abs=2))
    aligner.take_match(lag=-28, earlier_delay=132, since=RATE - 2 * settings.block)
    assert aligner.onset.lag == pytest.approx(20, abs=2)
