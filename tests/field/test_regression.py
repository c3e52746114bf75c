"""The pieces of the fit, against their equations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

from streamrir.field.fit import regression
from streamrir.field.fit.modes import coherences, modes_along
from streamrir.field.fit.regression import BandRegression, Prior
from streamrir.field.fit.regressors import LOW_PASS, REACH, ModalRegressors
from streamrir.field.fit.stretches import Kept, Stretch
from streamrir.motion.log import Log

ROWS, TAPS, WAVENUMBER, NOISE = 260, 7, 25.0, 1e-3


def complex_noise(random, *shape):
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)


def lagged(feed):
    """(rows, loudspeakers, taps)."""
    return np.lib.stride_tricks.sliding_window_view(feed, TAPS, axis=0)[..., ::-1]


@given(seed=st.integers(0, 99), loudspeakers=st.integers(1, 3), modes=st.integers(1, 20))
def test_the_sound_and_its_adjoint_are_the_sums_that_define_them(seed, loudspeakers, modes):
    random = np.random.default_rng(seed)
    shapes, feed = random.standard_normal((ROWS, modes)), complex_noise(random, ROWS + TAPS - 1, loudspeakers)
    low_pass = toeplitz(np.pad(LOW_PASS[REACH:], (0, ROWS - REACH - 1)))
    matrix = low_pass @ np.einsum("tm,tsl->tmsl", shapes, lagged(feed)).reshape(ROWS, -1)
    taps, signal = complex_noise(random, modes, loudspeakers * TAPS), complex_noise(random, ROWS)
    regressors, adjoint = ModalRegressors.of(shapes, feed), np.zeros(taps.shape, np.complex64)
    regressors.add_adjoint(signal, adjoint)
    np.testing.assert_allclose(regressors.sound(taps), matrix @ taps.ravel(), atol=2e-3)
    np.testing.assert_allclose(adjoint.ravel(), matrix.conj().T @ signal, atol=2e-3)


@pytest.mark.parametrize("kept", [2, 0])
def test_the_fit_is_the_gaussian_process_posterior(monkeypatch, kept):
    """As one solve with the kernel itself, which knows nothing of modes, stretches or iterations."""
    monkeypatch.setattr(regression, "CONVERGED", 1e-9)
    random, times = np.random.default_rng(0), np.arange(2 * ROWS)
    path_m = 0.1 * np.c_[np.sin(times / 23), np.sin(times / 37), 0 * times]
    places_m, variances = random.uniform(-0.12, 0.12, (30, 3)) * [1, 1, 0.1], 0.5 ** np.arange(1.0, 1 + TAPS)
    feeds = complex_noise(random, 2, ROWS + TAPS - 1, 1)
    rows = np.concatenate([lagged(each)[:, 0] for each in feeds])
    extra_noise = np.tile(np.pad(random.uniform(0, 0.01, ROWS - 2 * REACH), REACH, constant_values=np.inf), 2)
    low_pass = np.kron(np.eye(2), toeplitz(np.pad(LOW_PASS[REACH:], (0, ROWS - REACH - 1))))[np.isfinite(extra_noise)]
    signal = low_pass @ (coherences(WAVENUMBER, path_m, path_m) * (rows * variances @ rows.conj().T)) @ low_pass.T
    covariance = signal + np.diag(NOISE + extra_noise[np.isfinite(extra_noise)])
    mic = np.zeros(2 * ROWS, np.complex64)
    mic[np.isfinite(extra_noise)] = np.linalg.cholesky(covariance) @ complex_noise(random, len(covariance))
    cross = low_pass @ (coherences(WAVENUMBER, places_m, path_m)[:, :, None] * rows * variances)
    solved = np.linalg.inv(covariance) @ cross
    means = solved.conj().mT @ mic[np.isfinite(extra_noise)]
    errors = variances.sum() - np.sum(cross.conj() * solved, axis=(1, 2)).real

    modes = modes_along(path_m, WAVENUMBER)

    def stretch(index):
        own = slice(index * ROWS, (index + 1) * ROWS)
        return Stretch(ModalRegressors.of(modes.at(path_m[own]), feeds[index]), mic[own], extra_noise[own], times[own])

    fit = BandRegression(Kept(stretch, 2, kept), Prior(variances[None], NOISE), posterior_samples=24, seed=0)
    fit.solve(holds_out=False)
    shapes = modes.at(places_m)
    assert np.sum(abs(shapes @ fit.taps - means) ** 2) < 1e-4 * np.sum(abs(means) ** 2)
    drawn = (
        np.mean(np.sum(abs(shapes @ fit.posterior_samples[1]) ** 2, axis=2), axis=0)
        + (1 - np.sum(shapes**2, 1)) * variances.sum()
    )
    assert abs(10 * np.log10(drawn / errors)).max() < 2


@given(seed=st.integers(0, 99), dimensions=st.integers(1, 3), wavenumber=st.floats(1, 25))
def test_the_modes_give_the_coherence_all_along_a_path(seed, dimensions, wavenumber):
    paces = np.random.default_rng(seed).uniform(3, 20, 3)
    path_m = 0.15 * np.sin(np.outer(np.linspace(0, 1, 600), paces)) * (np.arange(3) < dimensions)
    shapes = modes_along(path_m, wavenumber).at(path_m)
    assert abs(shapes @ shapes.T - coherences(wavenumber, path_m, path_m)).max() < 1e-3


@pytest.mark.parametrize(("rate_hz", "jitter_m"), [(100, 2e-4), (30, 0), (1000, 1e-3), (240, 5e-4)])
def test_a_log_is_followed_to_a_fifth_of_a_millimetre_at_uneven_times(rate_hz, jitter_m):
    random = np.random.default_rng(0)
    times_s = (np.arange(8 * rate_hz) + random.uniform(-0.3, 0.3, 8 * rate_hz)) / rate_hz

    def path_m(at_s):
        return np.c_[0.3 * np.sin(2.5 * at_s), 0.2 * np.sin(1.7 * at_s) ** 3, 1.2 + 0 * at_s]

    log = Log.through(times_s, path_m(times_s) + random.normal(0, jitter_m, (len(times_s), 3)))
    between_s = np.linspace(0.1, 7.9, 999)
    assert np.sqrt(np.mean((log.at(between_s) - path_m(between_s)) ** 2)) < 2e-4
