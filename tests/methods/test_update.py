"""The compiled Kalman steps of the adaptive tracker and of the subband filter, against their equations written out."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from streamrir.cancel.linear import recursion
from streamrir.dsp.signals import Channels
from streamrir.methods.adaptive import update
from streamrir.methods.adaptive.delay_rates import DelayRates
from streamrir.methods.adaptive.measurement_noise import NoiseLevel
from streamrir.methods.adaptive.process_noise import SHAPES
from streamrir.methods.adaptive.regressors import Regressors, combine

TILES, SIZE, CHUNK, OBSERVATIONS, MICS, NOISE = 3, 20, 16, 37, 2, 0.5


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape).astype(np.float32)


def spread(members, by_rate):
    """Uᵀ as (rates, mics, taps), with zeros where a tile has no row."""
    whole = np.zeros((members.max() + 1, MICS, len(members), SIZE))
    for tile, own in enumerate(members):
        whole[own, :, tile] = by_rate[tile]
    return whole.reshape(len(whole), MICS, -1)


@pytest.mark.parametrize(("loudspeakers", "step", "reach"), [(1, 1, 20), (2, 3, 20), (1, 4, 0), (2, 1, 0), (2, 1, 2)])
def test_the_trackers_update_is_the_kalman_filter_in_tiles(loudspeakers, step, reach):
    taps, tiles = TILES * SIZE, TILES * loudspeakers
    feed = noise(loudspeakers, taps + step * OBSERVATIONS + 2)
    rows = Regressors(feed, 2, step, noise(5, OBSERVATIONS), 0.1 * noise(5, tiles * SIZE))
    regressors = np.array([feed[:, at : at + taps][:, ::-1].ravel() for at in 2 + step * np.arange(OBSERVATIONS)])
    regressors, errors = regressors - rows.shapes.T.astype(float) @ rows.rumble, noise(MICS, OBSERVATIONS)
    np.testing.assert_allclose(combine(rows, errors), errors @ regressors, atol=1e-4)

    members = DelayRates(TILES, SIZE, Channels(MICS, loudspeakers), 8000, reach).members
    roots = noise(tiles, SIZE, SIZE) / SIZE
    tiled, by_weight, by_rate = roots @ roots.mT, noise(SHAPES, MICS, tiles * SIZE), noise(*members.shape, MICS, SIZE)
    kept = np.concatenate([np.ones((1 + SHAPES, *by_weight.shape[1:])), spread(members, np.ones_like(by_rate))])
    assert kept.all() == (reach == 20)
    covariance, white = block_diag(*tiled).astype(float), []
    states = np.concatenate([0 * by_weight[:1], by_weight, spread(members, by_rate)])
    for first in range(0, OBSERVATIONS, CHUNK):
        seen = regressors[first : first + CHUNK]
        whitener = np.linalg.inv(np.linalg.cholesky(seen @ covariance @ seen.T + NOISE * np.eye(len(seen))))
        misses, gains = -states @ seen.T, whitener @ seen @ covariance
        misses[0] += errors[:, first : first + CHUNK]
        white.append(misses @ whitener.T)
        states += kept * (white[-1] @ gains)
        covariance -= block_diag(*np.ones_like(tiled)) * (gains.T @ gains)

    state = update.State(tiled, by_weight, by_rate, members)
    corrections, whitened, *_ = update.run_filter(state, rows, errors, NoiseLevel(NOISE, 0.0), CHUNK)
    np.testing.assert_allclose(whitened, np.concatenate(white, axis=2), atol=2e-3)
    np.testing.assert_allclose([corrections, *by_weight, *spread(members, by_rate)], states, atol=2e-3)
    np.testing.assert_allclose(block_diag(*tiled), covariance, atol=1e-5)


def test_the_subband_filters_steps_are_the_kalman_filter_in_each_band():
    taps, bands = 4, 19
    feed, weights, carried, pending, errors, *roots = noise(5 + taps, taps, 2 * bands).view(np.complex64)
    covariances, errors = np.einsum("kib,kjb->ijb", roots, np.conj(roots)), errors[0]

    def packed(matrices):
        return np.where(np.tri(taps, dtype=bool)[..., None], matrices.real, -matrices.imag).astype("f4", order="C")

    held, cross = packed(covariances), np.empty_like(feed)
    explained = recursion.cross_covariance(held, feed, cross)
    np.testing.assert_allclose(cross, np.einsum("ijb,jb->ib", covariances, feed.conj()), atol=1e-4)
    np.testing.assert_allclose(explained, (feed * cross).sum(axis=0).real, rtol=1e-4)

    precisions, before = 1 / (explained + NOISE), weights.copy()
    solved, renewed = (errors * precisions).astype(np.complex64), np.full((taps, bands), 0.1)
    phases = recursion.correct_weights(weights, cross, solved)
    np.testing.assert_allclose(weights, before + cross * solved, atol=1e-5)
    np.testing.assert_allclose(phases, ((cross * solved).conj() * before).sum(axis=0).imag, atol=1e-5)
    recursion.correct_covariance(held, cross, precisions)
    np.testing.assert_allclose(held, packed(covariances - precisions * cross[:, None] * cross.conj()), atol=1e-4)

    scores, both = ((feed * carried).sum(axis=0).conj() * solved).real, carried + pending
    np.testing.assert_allclose(
        recursion.advance_sensitivities(carried, pending, feed, cross, renewed, solved, precisions, 0.8),
        scores,
        atol=1e-5,
    )
    np.testing.assert_allclose(carried, 0.8 * (both - cross * precisions * (feed * both).sum(axis=0)), atol=1e-4)
    np.testing.assert_allclose(pending, renewed * feed.conj() * solved, atol=1e-6)
