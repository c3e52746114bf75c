"""The uncertainty of each octave means the same for every method: all that differs from the room's RIR."""

import numpy as np
import pytest
from scipy.signal import firwin2, lfilter

from apps.benchmark.voices import babble
from streamrir.live.sources import generator
from streamrir.simulation import white_noise
from tests.echoes import filtered, room_rir
from tests.runs.test_still import Take
from tests.scenes import RATE


def true_and_claimed_db(take, folder, **options):
    run = take.run(folder, length_s=0.032, speed_m_s=None, **options)
    snapshots = range(120, 220, 10)
    true_db = [take.errors_db(run.rirs[each, 0], int(run.delays_samples[each]))[1] for each in snapshots]
    return np.median(true_db, axis=0), np.median(run.octave_uncertainty_db[snapshots, 0], axis=0)


def equalised_take():
    """A linear-phase dip at 250 Hz rings for 25 ms before its peak."""
    hertz = np.linspace(0, RATE / 2, 2049)
    equaliser = firwin2(801, hertz, 10 ** (-0.45 / (1 + ((hertz - 250) / 30) ** 2)), fs=RATE)
    return Take.of(white_noise(4 * RATE), np.convolve(room_rir(0.2), equaliser))


@pytest.mark.parametrize("options", [{"lag_s": 0.4}, {}, {"method": "adaptive"}], ids=["lag", "offline", "adaptive"])
def test_sound_before_the_first_tap_is_counted(tmp_path, options):
    true_db, claimed_db = true_and_claimed_db(equalised_take(), tmp_path, **options)
    assert true_db[2] > -35
    assert claimed_db[2] == pytest.approx(true_db[2], abs=4)
    assert claimed_db[-2] < -30


def test_offline_it_is_kept_if_the_taps_allow(tmp_path):
    take = equalised_take()
    run = take.run(tmp_path, length_s=0.15, speed_m_s=None)
    middle = len(run.rirs) // 2
    assert take.errors_db(run.rirs[middle, 0], int(run.delays_samples[middle]))[1][2] < -35


@pytest.mark.parametrize(
    "feed", [babble(4 * RATE), generator("pink", RATE, 1, seed=1)(4 * RATE)[:, 0] / 10], ids=["speech", "pink"]
)
def test_the_tracker_spreads_its_error_as_it_lies(tmp_path, feed):
    take = Take.of(feed, lfilter([1], [1, -0.5], room_rir(0.3)))
    true_db, claimed_db = true_and_claimed_db(take, tmp_path, method="adaptive")
    assert np.abs(true_db - claimed_db)[2:].max() < 10


@pytest.mark.parametrize(("corners_hz", "kind", "octave"), [(200, "high", 0), ((900, 1100), "stop", 4)])
def test_the_tracker_counts_a_band_that_the_feed_leaves_out(tmp_path, corners_hz, kind, octave):
    take = Take.of(filtered(white_noise(4 * RATE), corners_hz, kind, 8), room_rir(0.2))
    true_db, claimed_db = true_and_claimed_db(take, tmp_path, method="adaptive")
    assert true_db[octave] > -15
    assert np.all(true_db < claimed_db + 10)
    assert claimed_db[-2] < -25
