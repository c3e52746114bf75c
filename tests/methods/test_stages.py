"""The compiled forward and backward passes against the Gaussian-process posterior, written out as one large solve."""

import numpy as np
import pytest

from streamrir.methods.fixed_lag.likelihood import Candidates
from streamrir.methods.fixed_lag.stage import Observations, TapPrior
from streamrir.methods.fixed_lag.window import Span, StageWindow
from streamrir.methods.subband import prior
from streamrir.methods.subband.filter_bank import QUICK, FilterBank

TAPS, SAMPLES, MICS = 5, 4, 2
BANK = FilterBank(4000, QUICK)
BANDS, WEIGHTS = np.array([0, 7, BANK.bands - 1]), np.full(MICS, 1 / MICS)


def correlation(band, distances, others):
    phases = prior.phases(BANK.top_hz[band], np.abs(distances[:, None] - others))
    return (prior.transition(phases.ravel()) @ prior.output() @ prior.output()).reshape(phases.shape)


class Problem:
    """Random audio, and a smoother that has run a stage at each speed."""

    def __init__(self, speeds, stages):
        random, count = np.random.default_rng(0), SAMPLES * stages

        def noise(*shape):
            return (random.standard_normal(shape) + 1j * random.standard_normal(shape)).astype(np.complex64)

        self.feed, self.mic = noise(BANK.bands, count, TAPS), 0.1 * noise(BANK.bands, MICS, count)
        self.probe, self.variances = noise(BANK.bands, TAPS), random.uniform(0.1, 1, (BANK.bands, TAPS))
        self.noises = random.uniform(0.05, 0.2, (BANK.bands, count))
        self.smoother = StageWindow(BANK, TAPS, MICS, self.probe[:, None])
        self.smoother.set_prior(TapPrior(self.variances, np.ones_like(self.variances), self.variances.copy()))
        for stage, speed in enumerate(speeds):
            span = Span(stage * SAMPLES, SAMPLES, tuple(range(SAMPLES)), speed)
            self.smoother.advance(span, self.observations(stage), WEIGHTS)

    def observations(self, stage):
        part = slice(stage * SAMPLES, (stage + 1) * SAMPLES)
        return Observations(
            self.feed[:, part].mT.conj().copy(), self.mic[..., part].copy(), self.noises[:, part].copy()
        )

    def covariance(self, band, speeds):
        """Of all the band's samples, and the distance to each."""
        way, rows = np.r_[0, np.cumsum(np.repeat(speeds, SAMPLES))] * BANK.step_s, self.feed[band]
        sound = correlation(band, way[:-1], way[:-1]) * (rows * self.variances[band] @ rows.conj().T)
        return sound + np.diag(self.noises[band]), way


@pytest.mark.parametrize("speeds", [(0.5, 0.5, 0.5), (0, 2.0, 0.3), (0, 0, 0)])
def test_fixed_lag_smoothing_is_the_gaussian_process_posterior(speeds):
    problem, times = Problem(speeds, len(speeds)), np.array([0, 1.5, 4, 7.25, 10])
    problem.smoother.smooth()
    taps, probe_variances, _ = problem.smoother.taps_at(times)
    for band in BANDS:
        covariance, way = problem.covariance(band, speeds)
        rows, variances, probe = problem.feed[band], problem.variances[band], problem.probe[band]
        toward = correlation(band, np.interp(times, np.arange(len(way)), way), way[:-1])
        solved = np.linalg.solve(covariance, problem.mic[band].T)
        expected = np.einsum("ts,sl,sm->tml", toward, variances * rows.conj(), solved)
        np.testing.assert_allclose(taps[:, :, 0, band], expected, atol=2e-4)
        found = problem.smoother.stages[1].adjoints.of_noise[band]
        np.testing.assert_allclose(found, solved[SAMPLES : 2 * SAMPLES], atol=2e-3)
        cross = toward[2] * (rows @ (variances * probe.conj()))
        variance = variances @ np.abs(probe) ** 2 - np.vdot(cross, np.linalg.solve(covariance, cross)).real
        assert probe_variances[2, band] == pytest.approx(variance, rel=1e-2)


@pytest.mark.parametrize("speed", [0, 0.4, 3.0])
def test_a_stages_likelihood_is_that_of_all_the_audio_less_that_of_the_past(speed):
    problem, moments = Problem([0.5, 0.2], 3), np.arange(SAMPLES)
    sampling = prior.sampling(prior.phases(BANK.top_hz[BANDS], speed * BANK.step_s), moments, moments, SAMPLES)
    candidates = Candidates(BANDS, sampling.on_start[None], sampling.among[None])
    found = problem.smoother.log_likelihoods(problem.observations(2), WEIGHTS, candidates)[0]

    def of_the_first(count, band):
        covariance, mic = problem.covariance(band, [0.5, 0.2, speed])[0][:count, :count], problem.mic[band, :, :count].T
        return -np.linalg.slogdet(covariance)[1] - np.vdot(mic, np.linalg.solve(covariance, mic)).real / MICS

    expected = [of_the_first(3 * SAMPLES, band) - of_the_first(2 * SAMPLES, band) for band in BANDS]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_the_recursion_is_close_to_a_diffuse_field():
    phases = np.linspace(0, 3, 20)
    recursive = prior.transition(phases) @ prior.output() @ prior.output()
    np.testing.assert_allclose(recursive, np.sinc(phases / np.pi), atol=0.08)
