"""The Kalman update for many observations at once, as matrix-matrix products.

With the regressors as the rows of X (observations, taps) and the prediction errors e:

    C = X P          S = C Xᵀ + R I = L Lᵀ
    G = L⁻¹ C        w = L⁻¹ e
    h += Gᵀ w        P −= Gᵀ G
"""

import numpy as np
from scipy.linalg.lapack import dposv, spotrf, strtri

from streamrir.basics.signals import TINY, Array
from streamrir.motion.warp import MAX_SHIFT, RADIUS, slide, warp_matrices

# float32 cannot resolve a noise variance below this share of S's diagonal.
NOISE_FLOOR = 1e-5
LARGEST_FLOAT32 = 3e38
# Moving P is costly and matters little, so it waits until the RIR has moved this many samples.
MOVE_AFTER_SAMPLES = 0.3
BAND_ROWS = 64  # rows of a warp matrix multiplied at once, each time with only the columns that are not zero


def regressors(feed: Array, taps: int) -> Array:
    """A view whose row k is x(k) = (feed(k), ..., feed(k − taps + 1)), for every k that has them all."""
    newest_first = feed[::-1].copy()
    step = newest_first.itemsize
    rows = len(feed) - taps + 1
    return np.ndarray((rows, taps), feed.dtype, newest_first, (rows - 1) * step, (-step, step))


def inverse_root(predicted: Array, noise: float) -> tuple[Array, float]:
    """L⁻¹ for S = predicted + noise · I, and the noise as it had to be raised to keep S positive.

    Only the upper triangle of `predicted` is read.
    """
    noise = max(noise, NOISE_FLOOR * float(predicted.diagonal().max()), TINY)
    while noise < LARGEST_FLOAT32:
        innovation = predicted.copy()
        innovation.ravel()[:: len(innovation) + 1] += noise
        root, failed = spotrf(innovation.T, lower=True, overwrite_a=True)
        if not failed:
            return strtri(root, lower=True, overwrite_c=True)[0], noise
        noise *= 10
    raise FloatingPointError("The Kalman filter's covariance is no longer finite.")


def solve_positive(matrix: Array, values: Array) -> Array:
    """matrix⁻¹ values for one small positive definite matrix, without numpy's overhead."""
    _, solution, failed = dposv(matrix, values)
    return np.linalg.lstsq(matrix, values)[0] if failed else solution


def by_tile(rows: Array, tiles: int) -> Array:
    """View (rows, taps) as (tiles, rows, tile_taps)."""
    return rows.reshape(len(rows), tiles, -1).transpose(1, 0, 2)


class Covariance:
    """P, held as square tiles along its diagonal. One tile is the exact filter.

    With more tiles, taps in different tiles count as uncorrelated, and the cost falls in proportion.
    """

    def __init__(self, tiles: int, tile_taps: int) -> None:
        self.shape = tiles, tile_taps, tile_taps
        self._tiles = np.zeros((tiles, tile_taps, tile_taps), np.float32)
        self._owed_shifts = np.zeros(tiles * tile_taps, np.float32)

    @property
    def _diagonal(self) -> Array:
        """A writable (tiles, tile_taps) view."""
        return self._tiles.reshape(len(self._tiles), -1)[:, :: self._tiles.shape[1] + 1]

    def trace(self) -> float:
        return float(self._diagonal.sum())

    def largest_variance(self) -> float:
        return self._diagonal.max()

    def add(self, tiles: Array) -> None:
        self._tiles += tiles

    def add_variance(self, variance: float | Array) -> None:
        self._diagonal[:] += variance

    def scale(self, factor: float) -> None:
        self._tiles *= factor

    def keep_only(self, kept: Array) -> None:
        """Zero the rows and columns of the other taps. For a single tile."""
        self._tiles[:, ~kept] = 0
        self._tiles *= kept

    def reset(self, variance: float) -> None:
        self._tiles[:] = 0
        self._diagonal[:] = variance

    def cap(self, largest_trace: float) -> None:
        """Stop the growth in directions that the feed never excites."""
        if (trace := self.trace()) > largest_trace:
            self.scale(largest_trace / trace)

    def times(self, rows: Array) -> Array:
        """C = X P."""
        product = np.empty_like(rows)
        np.matmul(by_tile(rows, len(self._tiles)), self._tiles, out=by_tile(product, len(self._tiles)))
        return product

    def downdate(self, gains: Array) -> None:
        """P −= Gᵀ G."""
        # The copy steers numpy away from its symmetric product, which is slower at these sizes.
        self._tiles -= by_tile(gains, len(self._tiles)).mT @ by_tile(gains.copy(), len(self._tiles))

    def move(self, shifts: Array) -> Array | None:
        """P = A P Aᵀ, once enough shift is owed. Returns A's tiles if they were applied."""
        self._owed_shifts += shifts
        if np.abs(self._owed_shifts).max() < MOVE_AFTER_SAMPLES:
            return None
        transition = warp_matrices(self._owed_shifts.clip(-MAX_SHIFT, MAX_SHIFT).reshape(len(self._tiles), -1))
        moved = _banded_times(transition, _banded_times(transition, self._tiles).mT)
        np.add(moved, moved.mT, out=self._tiles)
        self._tiles /= 2
        self._owed_shifts[:] = 0
        return transition

    def slide(self, taps: int, new_variance: float) -> None:
        """Keep the variances only, as correlations cannot cross from tile to tile."""
        variances = self._diagonal.ravel()
        moved = slide(variances, taps) + new_variance * (1 - slide(np.ones(len(variances)), taps))
        self.reset(0)
        self._diagonal[:] = moved.reshape(len(self._tiles), -1)


def _banded_times(warps: Array, matrices: Array) -> Array:
    product = np.empty(matrices.shape, np.float32)
    for first in range(0, warps.shape[1], BAND_ROWS):
        rows, near = slice(first, first + BAND_ROWS), slice(max(first - RADIUS, 0), first + BAND_ROWS + RADIUS)
        np.matmul(warps[:, rows, near], matrices[:, near], out=product[:, rows])
    return product
