"""The compiled filter and smoother against the Gaussian estimate, written out as one large solve."""

import numpy as np
import pytest

from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import QUICK, Bank
from streamrir.methods.smooth.lagged.stages import StageFilter

TAPS, SAMPLES, MICS = 5, 4, 2
BANK = Bank(4000, QUICK)


def correlation(band, distances, others):
    phases = prior.phases(BANK.top_hz[band], np.abs(distances[:, None] - others))
    return (prior.transition(phases.ravel()) @ prior.output() @ prior.output()).reshape(phases.shape)


@pytest.mark.parametrize("speeds", [(0.5, 0.5, 0.5), (0, 2.0, 0.3), (0, 0, 0)])
def test_smoothing_in_stages_is_the_gaussian_estimate(speeds):
    random, count = np.random.default_rng(0), SAMPLES * len(speeds)

    def noise(*shape):
        return (random.standard_normal(shape) + 1j * random.standard_normal(shape)).astype(np.complex64)

    feed, mic, probe = noise(BANK.bands, count, TAPS), 0.1 * noise(BANK.bands, MICS, count), noise(BANK.bands, TAPS)
    variances, noises = random.uniform(0.1, 1, (BANK.bands, TAPS)), random.uniform(0.05, 0.2, (BANK.bands, count))
    stages = StageFilter(BANK, TAPS, MICS, probe[:, None])
    stages.add_variance(variances)
    for first, speed in zip(range(0, count, SAMPLES), speeds, strict=True):
        part = slice(first, first + SAMPLES)
        observed = feed[:, part].mT.conj().copy(), mic[..., part].copy()
        weights = np.full(MICS, 1 / MICS)
        stages.advance(first, SAMPLES, np.arange(SAMPLES), speed, observed, weights, variances, noises[:, part].copy())
    stages.smooth()
    times = np.array([0, 1.5, 4, 7.25, 10])
    taps, doubts, _ = stages.taps_at(times)

    way = np.r_[0, np.cumsum(np.repeat(speeds, SAMPLES))] * BANK.step_s
    for band in (0, 7, BANK.bands - 1):
        rows, wanted = feed[band], np.interp(times, np.arange(count + 1), way)
        covariance = correlation(band, way[:-1], way[:-1]) * (rows * variances[band] @ rows.conj().T) + np.diag(
            noises[band]
        )
        pulls = np.linalg.solve(covariance, mic[band].T)
        expected = np.einsum("ts,sl,sm->tml", correlation(band, wanted, way[:-1]), variances[band] * rows.conj(), pulls)
        np.testing.assert_allclose(taps[:, :, 0, band], expected, atol=2e-4)
        np.testing.assert_allclose(stages.stages[1].pulls[band], pulls[SAMPLES : 2 * SAMPLES], atol=2e-3)
        cross = correlation(band, wanted, way[:-1])[2] * (rows @ (variances[band] * probe[band].conj()))
        doubt = variances[band] @ np.abs(probe[band]) ** 2 - np.vdot(cross, np.linalg.solve(covariance, cross)).real
        assert doubts[2, band] == pytest.approx(doubt, rel=1e-2)


def test_the_recursion_is_close_to_a_diffuse_field():
    phases = np.linspace(0, 3, 20)
    recursive = prior.transition(phases) @ prior.output() @ prior.output()
    np.testing.assert_allclose(recursive, np.sinc(phases / np.pi), atol=0.08)
