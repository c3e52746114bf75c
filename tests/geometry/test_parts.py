"""The steps of locating, each against something that does not use it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some
from scipy.spatial.transform import Rotation

from streamrir import Route
from streamrir.geometry import adjustment
from streamrir.geometry.frames import HOP_S, Frames
from streamrir.geometry.linearisation import Layout, moved
from streamrir.geometry.matching import Band, matched, waves
from streamrir.geometry.priors import priors_of
from streamrir.geometry.registration import Registration
from streamrir.geometry.scene import Channel, Guide, Normal, Scene, Sources
from streamrir.geometry.slip import Slip
from streamrir.geometry.walls import squaring_change_m, walls_of
from streamrir.motion.route import log_of

HERTZ = np.arange(0, 4000, 25.0)
SEEDS = some.integers(0, 10**6)


def shoebox(random):
    """The images of up to two bounces, seen from a microphone at the origin. Also the walls' distances."""
    size_m = random.uniform([4, 4, 2.5], [7, 6, 3.5])
    source_m, mic_m = size_m * random.uniform(0.15, 0.4, 3), size_m * random.uniform(0.55, 0.8, 3)
    cells = np.array([each for each in np.ndindex(5, 5, 5) if np.abs(np.subtract(each, 2)).sum() <= 2]) - 2
    places_m = (cells * size_m + np.where(cells % 2, size_m - source_m, source_m) - mic_m) @ Rotation.random(
        random_state=random
    ).as_matrix()
    ranges_m = np.linalg.norm(places_m, axis=1)
    levels = 0.8 ** np.abs(cells).sum(axis=1) / ranges_m
    spectra = np.outer(levels, np.ones(len(HERTZ))).astype(np.complex64)
    return Sources(places_m, ranges_m, spectra, levels**2), np.sort(np.r_[source_m, size_m - source_m])


@given(SEEDS)
def test_the_walls_are_the_first_images_and_no_others(seed):
    sources, distances_m = shoebox(np.random.default_rng(seed))
    np.testing.assert_allclose(sorted(each.distance_m for each in walls_of(sources, HERTZ)), distances_m)


@given(SEEDS)
def test_the_loudest_wall_may_be_a_dull_one(seed):
    sources, distances_m = shoebox(np.random.default_rng(seed))
    sources.spectra[walls_of(sources, HERTZ)[0].source] /= 2
    np.testing.assert_allclose(sorted(each.distance_m for each in walls_of(sources, HERTZ)), distances_m)


@given(SEEDS, some.floats(-0.4, 0.4))
def test_square_walls_give_the_latency(seed, error_m):
    sources, _ = shoebox(np.random.default_rng(seed))
    wrong = sources._replace(places_m=sources.places_m * (1 + error_m / sources.ranges_m)[:, None])
    assert squaring_change_m(wrong, HERTZ, 0.3).mean == pytest.approx(-error_m, abs=0.03)


def test_the_adjustments_equations_are_the_costs_own_slopes():
    """By central differences. The model's gains and blurs also move a little, which the slopes leave out."""
    random = np.random.default_rng(0)
    sources = shoebox(random)[0].only(np.arange(0, 25, 5))
    count = 40
    path_m = 0.05 * np.sin(np.outer(np.arange(count) * HOP_S, [2, 3, 4]))
    ones = np.ones(len(HERTZ), np.float32)
    channel = Channel(0, 0, sources, ones, ones, 1000 * ones)
    slip = Slip(np.array([1e-3, 0.002]), np.array([2e-3, 0.02]), np.array([0.6]))
    guide = Guide(0.9 * path_m, np.zeros(count, bool))
    scene = Scene(path_m, guide, [channel], np.array([0.01]), Normal(np.zeros(1), np.ones(1)), slip)
    frames = Frames(np.arange(count), HOP_S, HERTZ, *np.ones((2, 1, 1, len(HERTZ), count), np.float32))
    band = Band(frames, channel, 4000)
    spectra = np.zeros(frames.spectra.shape, np.complex64)
    for part, own in waves(scene, band):
        spectra[0, 0, band.bins, part] = np.sum(own * sources.spectra.T[band.bins, None], axis=2)
    frames = frames._replace(spectra=spectra)
    size = Layout.of(scene).size
    scene = moved(scene, random.normal(0, 1e-3, path_m.shape), random.normal(0, 1e-3, size))

    matches = adjustment.matches_of(scene, frames, 4000)
    priors = priors_of(scene, frames, matches, adjustment.STEPPING)
    system = adjustment.system_of(scene, frames, matches, priors, adjustment.STEPPING)

    def cost(path_m, others):
        tried = moved(scene, path_m, others)
        return priors.cost(tried) + matched(tried, Band(frames, tried.channels[0], 4000)).cost

    for step in [
        (random.normal(0, 1e-4, path_m.shape), np.zeros(size)),
        *((0 * path_m, 2e-4 * each) for each in np.eye(size)[[3, 7, -3, -2, -1]]),
    ]:
        slope = (cost(*(-each for each in step)) - cost(*step)) / 2
        assert system.path_pulls @ step[0].ravel() + system.pulls @ step[1] == pytest.approx(slope, rel=0.05)


@given(SEEDS)
def test_a_few_wrong_rows_do_not_move_a_registration(seed):
    random = np.random.default_rng(seed)
    places_m = random.normal(0, 0.2, (200, 3))
    matrix = random.choice([-1, 1]) * 1.02 * Rotation.random(random_state=random).as_matrix()
    logged_m = places_m @ matrix + [1, 2, 3]
    logged_m[50:60] += 0.05
    np.testing.assert_allclose(Registration.of(places_m, logged_m).matrix, matrix, atol=1e-3)


@given(SEEDS, some.integers(0, 499), some.integers(1, 45))
def test_rows_that_leap_away_and_back_are_dropped_and_no_others(seed, first, count):
    random = np.random.default_rng(seed)
    times_s = np.arange(500) / random.choice([30, 100, 240])
    positions_m = 2 + 0.2 * np.sin(np.outer(times_s, random.uniform(1, 5, 3)))
    assert len(log_of(Route.from_positions(times_s, positions_m)).rows.times_s) == 500
    positions_m[first : first + count] = 0
    kept = log_of(Route.from_positions(times_s, positions_m)).rows.numbers - 1
    assert kept.tolist() == [each for each in range(500) if not first <= each < first + count]
