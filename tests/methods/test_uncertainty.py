"""The uncertainty of each octave means the same for every method: all that differs from the room's RIR."""

import numpy as np
import pytest
from scipy.signal import firwin2, lfilter

from apps.benchmark.voices import babble
from streamrir.live.sources import generator
from streamrir.simulation import white_noise
from tests.echoes import room_rir
from tests.runs.test_still import Take
from tests.scenes import RATE


def true_and_claimed_db(take, folder, **options):
    run = take.run(folder, length_s=0.032, speed_m_s=None, **options)
    snapshots = range(120, 220, 10)
    true_db = [take.errors_db(run.rirs[each, 0], int(run.delays_samples[each]))[1] for each in snapshots]
    return np.median(true_db, axis=0), np.median(run.octave_uncertainty_db[snapshots, 0], axis=0)


@pytest.mark.parametrize("lag_s", [0.4, None])
def test_smoothing_counts_sound_before_the_first_tap(tmp_path, lag_s):
    hertz = np.linspace(0, RATE / 2, 2049)
    equaliser = firwin2(801, hertz, 10 ** (-0.45 / (1 + ((hertz - 250) / 30) ** 2)), fs=RATE)
    take = Take.of(white_noise(4 * RATE), np.convolve(room_rir(0.2), equaliser))
    true_db, claimed_db = true_and_claimed_db(take, tmp_path, lag_s=lag_s)
    assert true_db[2] > -25
    assert claimed_db[2] == pytest.approx(true_db[2], abs=4)
    assert claimed_db[-2] < -35


@pytest.mark.parametrize(
    "feed", [babble(4 * RATE), generator("pink", RATE, 1, seed=1)(4 * RATE)[:, 0] / 10], ids=["speech", "pink"]
)
def test_the_tracker_spreads_its_error_as_it_lies(tmp_path, feed):
    take = Take.of(feed, lfilter([1], [1, -0.5], room_rir(0.3)))
    true_db, claimed_db = true_and_claimed_db(take, tmp_path, method="adaptive")
    assert np.abs(true_db - claimed_db)[2:].max() < 10
