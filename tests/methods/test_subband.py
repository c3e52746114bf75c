"""One band of the offline smoother against its equations, written out."""

import numpy as np
import pytest

from streamrir import misalignment_db, smooth
from streamrir.methods.offline import gaussian_process
from streamrir.methods.offline.gaussian_process import BandProcess, Observed
from streamrir.methods.offline.kernel import DiffuseKernel
from streamrir.simulation import Room, white_noise
from tests.scenes import RATE, moving, record, still

SAMPLES, TAPS, HERTZ, NOISE = 40, 5, 900.0, 0.03


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ (1, 1j)


@pytest.mark.parametrize(("speed_m_s", "roughness"), [(0, 0), (0.3, 0), (9, 0.1)])
def test_a_band_is_the_gaussian_process_posterior(speed_m_s, roughness, monkeypatch):
    times, feed, mics = np.arange(SAMPLES) / 100, noise(0, SAMPLES, TAPS), noise(1, 2, SAMPLES)
    feed, mics = (each / np.sqrt(np.mean(np.abs(each) ** 2)) for each in (feed, mics))
    carrier, variances = np.exp(2j * np.arange(SAMPLES)), 0.5 ** np.arange(TAPS)
    observed = Observed(times, feed[:, None], mics, carrier, np.zeros(0), np.zeros((2, 0, TAPS)))
    band = BandProcess(HERTZ, observed, np.full((SAMPLES, SAMPLES), 0.01, np.float32))
    band.variances, band.noise = variances, NOISE
    log_likelihood = band.fit(DiffuseKernel(np.array([0, 1]), np.array([0, speed_m_s]), roughness))

    wavelengths = 2 * HERTZ * speed_m_s / 343 * (times[:, None] - times)
    rho = (1 - roughness) * np.sinc(wavelengths) + roughness * np.sinc(3 * wavelengths)
    ignored = 0.01 * np.outer(carrier, carrier.conj())
    covariance = rho * (feed * variances @ feed.conj().T) + NOISE * np.eye(SAMPLES) + ignored
    inverse = np.linalg.inv(covariance)
    solutions = mics @ inverse.T
    assert log_likelihood == pytest.approx(
        -np.vdot(mics, solutions).real - 2 * np.linalg.slogdet(covariance)[1], rel=0.01
    )
    taps = variances * (rho @ (feed.conj() * solutions[:, :, None]))
    np.testing.assert_allclose(
        band.taps_at(times, band.amplitudes(band.solutions)), taps, atol=0.01 * np.abs(taps).max()
    )
    cross = rho[7, :, None] * feed * variances
    variance = variances.sum() - np.trace(cross.conj().T @ inverse @ cross).real
    assert band.error_at(times[7:8], np.eye(TAPS))[0] == pytest.approx(variance, rel=0.02)

    monkeypatch.setattr(gaussian_process, "DRAWS", 3000)
    allowed = variances * np.einsum("st,su,ut->t", feed.conj(), inverse * rho, feed).real
    np.testing.assert_allclose(band.evidence()[1], allowed, rtol=0.1)


@pytest.mark.parametrize("distance_m", [0, 1e-3, 0.05, 0.6, 4])
def test_a_few_plane_waves_make_a_diffuse_field(distance_m):
    times = np.linspace(0, 1, 300)
    waves = DiffuseKernel(np.array([0, 1]), np.array([0, distance_m])).waves(4000, times)
    np.testing.assert_allclose(waves.T @ waves, np.sinc(8000 / 343 * distance_m * (times[:, None] - times)), atol=1e-4)


@pytest.mark.slow
def test_microphones_that_differ_do_as_well_together_as_alone():
    scene = moving(1.5, order=5)
    resting = record(still(1.5), Room(order=5), scene.feed)
    noisy = scene.mic + white_noise(len(scene.mic), 0.3 * scene.mic.std(), seed=5)
    mics = np.column_stack([scene.mic, resting.mic, noisy, 0 * noisy, 1e-3 * scene.mic])
    together = smooth(scene.feed, mics, RATE, 320)
    for index, truth in ((0, scene), (1, resting), (2, scene)):
        alone = smooth(scene.feed, mics[:, index], RATE, 320)
        errors_db = [truth.errors(alone.samples, each).mean() for each in (together.rirs[:, index], alone.rirs[:, 0])]
        assert errors_db[0] < errors_db[1] + 2
    assert not together.rirs[:, 3].any()
    assert misalignment_db(1e3 * together.rirs[40, 4], together.rirs[40, 0]) < -40


def test_a_covariance_that_rounding_has_left_barely_positive_is_not_believed():
    times, mics, ones = np.arange(SAMPLES) / 100, noise(1, 1, SAMPLES), np.ones(SAMPLES)
    observed = Observed(times, noise(0, SAMPLES, 1, TAPS), mics, ones, np.zeros(0), np.zeros((1, 0, TAPS)))
    rounding = np.float32(-0.9999 * np.outer(ones, ones) / SAMPLES)  # takes nearly all of R = 1 in one direction
    band = BandProcess(HERTZ, observed, rounding)
    band.fit(DiffuseKernel(np.arange(2.0), np.zeros(2)))
    assert np.abs(band.solutions).max() < 5
