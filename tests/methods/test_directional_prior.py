"""Offline smoothing at walking speed, with the prior and without it."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from apps.benchmark.voices import babble
from streamrir import misalignment_db, replay, smooth
from streamrir.methods.offline import directional_prior
from streamrir.methods.offline.slant_stack import SPACING, SlantStack
from streamrir.methods.offline.specular import specular_part
from streamrir.simulation import Room, straight_path, white_noise
from tests.scenes import RATE, moving, power_db, record, run_errors, write_pair

ROOM, START_M, END_M = Room((5, 6, 3), (1.05, 4.0, 1.5), 9, 0.85), np.array([2.1, 2.0, 1.3]), np.array([3.1, 2.7, 1.5])
PLACES, TAPS = 100, 1280


def plane_waves(cosines, delays, places=PLACES):
    """As (places, bins)."""
    bins = np.arange(TAPS // 2)
    lags = np.asarray(delays)[:, None] + 2 * SPACING * np.outer(cosines, np.arange(places))
    return np.exp(-2j * np.pi * lags[..., None] * bins / TAPS).sum(axis=0).astype(np.complex64)


@given(st.sampled_from([16, 40, 128]), st.integers(20, 150))
def test_the_slant_stack_is_the_sum_that_it_stands_for(aperture, places):
    spectra = white_noise(2 * places * 8, seed=places).astype(np.float32).view(np.complex64).reshape(places, 8)
    stack, hop, offsets = SlantStack(aperture, 8), aperture // 2, np.arange(aperture) - (aperture - 1) / 2
    first = np.pad(spectra, ((hop + -places % hop // 2, aperture), (0, 0)))[:aperture]
    phases = 2 * np.pi * SPACING * np.einsum("u,x,k->uxk", stack.cosines, offsets, np.arange(8) / 8)
    literal = np.einsum("x,xk,uxk->uk", np.cos(np.pi * offsets / aperture), first, np.exp(1j * phases))
    np.testing.assert_allclose(stack.beams(spectra)[0], literal, atol=1e-4)


@given(st.floats(-1, 1))
def test_a_plane_wave_lies_in_its_beam_and_comes_back(cosine):
    stack, spectra = SlantStack(128, TAPS // 2), plane_waves([cosine], [200], 300)
    beams = stack.beams(spectra)
    assert stack.cosines[np.abs(beams[2]).sum(axis=1).argmax()] == pytest.approx(cosine, abs=0.02)
    assert power_db(np.abs(stack.spectra(beams, 300) - spectra)[64:-64, 160:]) < -35


@pytest.mark.parametrize("seed", range(3))
def test_reflections_are_kept_and_diffuse_sound_is_not(seed):
    random, heard = np.random.default_rng(seed), np.ones(PLACES, bool)
    weights = random.standard_normal((201, TAPS // 2, 2)).view(complex)[..., 0]
    diffuse = np.fft.irfft(
        sum(plane_waves([u], [0]) * w for u, w in zip(np.linspace(-1, 1, 201), weights, strict=True)), TAPS
    )
    diffuse = (diffuse / diffuse.std()).astype(np.float32)
    assert power_db(specular_part(diffuse, heard, RATE)) < -13

    reflections = np.fft.irfft(plane_waves(random.uniform(-1, 1, 20), random.uniform(200, 1000, 20)), TAPS)
    reflections /= reflections.std()
    error = specular_part((reflections + diffuse).astype(np.float32), heard, RATE) - reflections
    assert power_db(error) < -6  # a Wiener gain gives -3
    assert abs(np.mean(error * diffuse)) < 0.03  # it carries none of the noise that it was given


def accelerating():
    return START_M + np.linspace(0, 1, 2 * RATE)[:, None] ** 2 * (END_M - START_M)


def round_a_table():
    turns = np.linspace(0, 2, int(1.7 * RATE))[:, None]
    return np.array([2.8, 2.5, 1.3]) + 0.6 * np.hstack([np.cos(turns), np.sin(turns), 0 * turns])


@cache
def walk(name="white"):
    path = {"accelerating": accelerating, "curved": round_a_table}.get(
        name, lambda: straight_path(START_M, END_M, 0.8)
    )()
    noise = white_noise(len(path))
    feed = {"pink": 0.2 * lfilter([1, -0.6], [1, -0.95], noise), "speech": babble(len(path))}.get(name, noise)
    return record(path, ROOM, feed, 512)


def error_db(scene, mic=None):
    result = smooth(scene.feed, scene.mic if mic is None else mic, RATE, 512, clock_ppm=0)
    return scene.errors(result.samples, result.rirs[:, 0]).mean()


def plain_error_db(scene, monkeypatch, mic=None):
    with monkeypatch.context() as patched:
        patched.setattr(directional_prior, "LEAST_ALIASING", np.inf)
        return error_db(scene, mic)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least_db"), [("white", 5), ("pink", 5), ("speech", 1.5), ("accelerating", 3), ("curved", 4)]
)
def test_it_gains_and_stays_honest(name, least_db, monkeypatch, tmp_path):
    scene = walk(name)
    run = replay(*write_pair(tmp_path, scene.feed, scene.mic), tmp_path / "run", method="smooth", delay=0)
    errors_db = run_errors(scene, run)
    assert errors_db.mean() < plain_error_db(scene, monkeypatch) - least_db
    assert run.uncertainty_db.mean() == pytest.approx(errors_db.mean(), abs=4)


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["bang", "dropout"])
def test_a_flawed_take_gains_too(flaw, monkeypatch):
    mic = (scene := walk()).mic.copy()
    mic[12000:14000] = {"bang": white_noise(2000, 20 * mic.std(), 3), "dropout": 0}[flaw]
    assert error_db(scene, mic) < plain_error_db(scene, monkeypatch, mic) - 4


@pytest.mark.slow
def test_each_microphone_and_loudspeaker_has_reflections_of_its_own(monkeypatch):
    rooms, path = [ROOM, Room(ROOM.size_m, (4.1, 5.2, 1.1), 9, 0.85)], straight_path(START_M, END_M, 0.4)[: 2 * RATE]
    paths, feed = [path, path + np.array([0.3, -0.4, 0.5])], white_noise(4 * RATE).reshape(-1, 2)
    mics = np.transpose([sum(map(Room.record, rooms, feed.T, [each] * 2)) for each in paths])

    def errors_db():
        result = smooth(feed, mics + white_noise(mics.size, 1e-4, 1).reshape(-1, 2), RATE, 512, clock_ppm=0)
        truths = [[[room.rir(each[at], 512) for room in rooms] for each in paths] for at in result.samples]
        return misalignment_db(result.rirs, truths).mean(axis=0)

    with_prior = errors_db()
    monkeypatch.setattr(directional_prior, "LEAST_ALIASING", np.inf)
    assert (with_prior < errors_db() - 4).all()


@pytest.mark.slow
def test_the_gaps_turn_down_a_mean_that_is_wrong(monkeypatch):
    plain_db = plain_error_db(walk(), monkeypatch)
    monkeypatch.setattr(directional_prior, "specular_part", lambda *given: specular_part(*given)[::-1])
    assert error_db(walk()) < plain_db + 0.5


def test_it_does_not_run_where_the_speed_is_no_limit(monkeypatch):
    monkeypatch.delattr(directional_prior, "PathRirs")
    assert error_db(record(moving(1.0).path, taps=512)) < -25
