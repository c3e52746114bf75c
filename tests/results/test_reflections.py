"""The reflections' tracks, against the image sources that made them."""

import csv

import numpy as np
import pytest

from streamrir import replay
from streamrir.motion.arrivals import find_arrivals
from streamrir.motion.tracks import find_tracks
from streamrir.results.reflections import reflection_tracks
from streamrir.simulation import Room, straight_path, white_noise
from tests.scenes import RATE, ROOT, assert_refused, command, moving, record, succeeded, write_pair


def misses(scene, times_s, arrivals_s, levels_db, delay_rates):
    """The median of each, from the nearest image source: in seconds, dB and m/s."""
    samples = np.clip(np.round(np.asarray(times_s) * RATE).astype(int), 1, len(scene.path) - 1)
    now, before = (np.array([scene.room.arrivals(scene.path[at]) for at in samples - back]) for back in (0, 1))
    image = np.median(np.abs(now[:, 0] - np.asarray(arrivals_s)[:, None]), axis=0).argmin()
    (true_s, heights), rates = now[..., image].T, (now - before)[:, 0, image] * RATE
    return np.median(np.abs([true_s - arrivals_s, 20 * np.log10(heights) - levels_db, 343 * (rates - delay_rates)]), 1)


@pytest.mark.parametrize("step_s", [0.016, 0.05])
def test_reflections_that_cross_keep_their_own_tracks(step_s):
    times_s = np.arange(0, 3, step_s)
    one, other = 0.005 + 0.002 * times_s, 0.009 - 0.001 * times_s
    lags = np.arange(256) - RATE * np.array([one, other])[..., None]
    rirs = np.tensordot([1, 0.8], np.sinc(lags) * np.exp(-((lags / 12) ** 2)), 1)
    peaks = [find_arrivals(rir, np.zeros(256), RATE, -12, 12) for rir in rirs]
    rising, falling = sorted(find_tracks(times_s, peaks), key=lambda track: track.arrivals_s[0])
    np.testing.assert_allclose([rising.arrivals_s, falling.arrivals_s], [one, other], atol=8e-5)
    np.testing.assert_allclose([np.median(each.delay_rates) for each in (rising, falling)], [0.002, -0.001], rtol=0.02)
    assert not (rising.is_seen & falling.is_seen).all()


def test_the_table_gives_the_image_sources(tmp_path):
    scene = moving()
    run = replay(*write_pair(tmp_path, scene.feed, scene.mic), tmp_path / "run", route=scene.route(), delay=0)
    assert (
        "Tracks: 7"
        in succeeded(
            command("analyse", run.folder, "--reflections", "--every", 0.1, "-o", "a.csv", cwd=tmp_path)
        ).stdout
    )
    with (tmp_path / "a.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["mic"] + row["loudspeaker"] for row in rows} == {"11"}
    assert float(rows[9]["distance_m"]) == pytest.approx(0.25 * float(rows[9]["time_s"]), abs=1e-3)
    for number in "1234567":
        own = [row for row in rows if row["reflection"] == number]
        columns = [[float(row[name]) for row in own] for name in ("time_s", "arrival_s", "level_db", "delay_rate")]
        assert len(own) > 15
        assert (misses(scene, *columns) < [2e-5, 0.7, 0.02]).all()


@pytest.mark.slow
def test_at_walking_speed_in_a_reverberant_room(tmp_path):
    scene = record(straight_path((2.1, 2, 1.3), (3.7, 3.4, 1.6), 0.8), Room((5, 6, 3), (1.05, 4, 1.7), 9, 0.85))
    run = replay(*write_pair(tmp_path, scene.feed, scene.mic), tmp_path / "run", method="smooth", delay=0)
    tracks = reflection_tracks(run, np.arange(len(run.samples)), 1, 1)
    found = np.array([misses(scene, *each[:4]) for each in tracks])
    assert len(tracks[0].times_s) > 0.95 * len(run.samples)
    assert (found[0] < [1e-5, 0.5, 0.02]).all()
    assert np.count_nonzero((found < [2e-5, 1.5, 0.05]).all(axis=1)) >= 6
    assert (found[:, 0] < 2.5e-4).all()


@pytest.mark.slow
def test_noise_has_no_tracks_and_a_picture_is_refused(tmp_path):
    run = replay(*write_pair(tmp_path, white_noise(RATE), white_noise(RATE, seed=1)), tmp_path / "run", delay=0)
    assert (
        "No reflection" in succeeded(command("analyse", run.folder, "--reflections", "-o", tmp_path / "a.csv")).stdout
    )
    assert_refused(command("analyse", run.folder, "--reflections", "-o", tmp_path / "a.png"), "plot")
    succeeded(command("analyse", ROOT / "tests/files/format1/run", "--reflections", "-o", tmp_path / "old.csv"))
