"""The Kalman update for many observations at once, as matrix-matrix products.

With the regressors as the rows of X (observations, taps) and the prediction errors e:

    C = X P          S = C Xᵀ + R I = L Lᵀ
    G = L⁻¹ C        w = L⁻¹ e
    h += Gᵀ w        P −= Gᵀ G

w is the whitened innovation, and the Kalman gain is Gᵀ L⁻¹ (Kailath, Sayed and Hassibi 2000).
"""

import numpy as np

from streamrir.dsp.cholesky import whitening_matrix
from streamrir.dsp.responses import slide
from streamrir.dsp.signals import TINY, Array
from streamrir.jit import compiled, multiply, padded_zeros, subroutine
from streamrir.jit.layouts import Matrices, Matrix
from streamrir.motion.warp import RADIUS, warp_matrices

# float32 cannot resolve a noise variance below this fraction of S's diagonal.
NOISE_FLOOR = 1e-5
KNOWN_ERROR = 1e-3  # of a well measured RIR's energy, as its error: −30 dB
# Moving P is costly and matters little, so it waits until the RIR has moved this many samples.
MOVE_AFTER_SAMPLES = 0.3
BAND_ROWS = 64  # rows of A multiplied at once, each time with only the columns that are not zero


def regressors(feed: Array, taps: int) -> Array:
    """A view whose row k is x(k) = (feed(k), ..., feed(k − taps + 1)), for every k that has them all."""
    newest_first = feed[::-1].copy()
    step = newest_first.itemsize
    rows = len(feed) - taps + 1
    return np.ndarray((rows, taps), feed.dtype, newest_first, (rows - 1) * step, (-step, step))


@subroutine
def innovation_whitener(predicted: Matrix, noise: float, whitener: Matrix) -> float:
    """Fill in L⁻¹ for S = predicted + noise · I. Returns the noise as it had to be raised to keep S positive."""
    noise = max(noise, TINY)
    for row in range(len(whitener)):
        noise = max(noise, NOISE_FLOOR * predicted[row, row])
    return whitening_matrix(predicted, noise, whitener)


@compiled
def trace(tiles: Matrices) -> float:
    total = 0.0
    for tile in range(len(tiles)):
        for tap in range(tiles.shape[1]):
            total += tiles[tile, tap, tap]
    return total


@compiled
def _add_variance(tiles: Matrices, variance: float, fraction_of_largest: float) -> None:
    largest = 0.0
    for tile in range(len(tiles)):
        for tap in range(tiles.shape[1]):
            largest = max(largest, tiles[tile, tap, tap] + variance)
    for tile in range(len(tiles)):
        for tap in range(tiles.shape[1]):
            tiles[tile, tap, tap] += variance + fraction_of_largest * largest


class Covariance:
    """P, held as square tiles along its diagonal. One tile is the exact filter; more make it block-diagonal.

    With more tiles, taps in different tiles count as uncorrelated, and the cost falls in proportion.
    """

    def __init__(self, tiles: int, tile_taps: int) -> None:
        self.tiles = np.zeros((tiles, tile_taps, tile_taps), np.float32)
        self._owed_shifts = np.zeros(tiles * tile_taps, np.float32)

    @property
    def _diagonal(self) -> Array:
        """A writable (tiles, tile_taps) view."""
        return self.tiles.reshape(len(self.tiles), -1)[:, :: self.tiles.shape[1] + 1]

    def trace(self) -> float:
        return float(trace(self.tiles))

    def largest_variance(self) -> float:
        return self._diagonal.max()

    def add_variance(self, variance: float, fraction_of_largest: float = 0.0) -> None:
        _add_variance(self.tiles, variance, fraction_of_largest)

    def scale(self, factor: float) -> None:
        self.tiles *= factor

    def keep_only(self, kept: Array) -> None:
        """Zero the rows and columns of the other taps. For a single tile."""
        self.tiles[:, ~kept] = 0
        self.tiles *= kept

    def reset(self, variance: float) -> None:
        self.tiles[:] = 0
        self._diagonal[:] = variance

    def cap(self, largest_trace: float) -> None:
        """Stop the growth in directions that the feed never excites."""
        if (total := self.trace()) > largest_trace:
            self.scale(largest_trace / total)

    def move(self, shifts: Array) -> Array | None:
        """P = A P Aᵀ, once enough shift is owed. Returns the tiles of Aᵀ if they were applied."""
        self._owed_shifts += shifts
        if np.abs(self._owed_shifts).max() < MOVE_AFTER_SAMPLES:
            return None
        transition = warp_matrices(self._owed_shifts.reshape(len(self.tiles), -1))
        _transform(self.tiles, transition)
        self._owed_shifts[:] = 0
        return transition

    def slide(self, taps: int, new_variance: float, loudspeakers: int = 1) -> None:
        """Keep the variances only, as correlations cannot cross from tile to tile."""
        variances = self._diagonal.reshape(loudspeakers, -1)
        moved = slide(variances, taps) + new_variance * (1 - slide(np.ones(variances.shape[1]), taps))
        self.reset(0)
        self._diagonal[:] = moved.reshape(len(self.tiles), -1)


@compiled(allocates=True)
def _transform(tiles: Matrices, warps: Matrices) -> None:
    """P = A P Aᵀ from Aᵀ, and made symmetric again."""
    size = tiles.shape[1]
    half, whole = padded_zeros(size, size)[:, :size], padded_zeros(size, size)[:, :size]
    for tile in range(len(tiles)):
        for first in range(0, size, BAND_ROWS):
            own = slice(first, first + BAND_ROWS)
            near = slice(max(first - RADIUS, 0), first + BAND_ROWS + RADIUS)
            multiply(0.5, warps[tile, near, own].T, tiles[tile, near], 0, half[own])
        for first in range(0, size, BAND_ROWS):
            own = slice(first, first + BAND_ROWS)
            near = slice(max(first - RADIUS, 0), first + BAND_ROWS + RADIUS)
            multiply(1, half[:, near], warps[tile, near, own], 0, whole[:, own])
        for row in range(size):
            for column in range(row + 1):
                tiles[tile, row, column] = tiles[tile, column, row] = whole[row, column] + whole[column, row]
