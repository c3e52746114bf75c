"""The modified discrete cosine transform, or MDCT (Princen and Bradley 1986), as an orthonormal change of basis.

A signal of so many frames of `hop` samples becomes as many cells of time and frequency. A frame's window is whole at
its middle, and reaches to the middles of its neighbours.
"""

from functools import lru_cache

import numpy as np
from scipy.fft import dct, rfft

from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import power


def mdct(signals: Array, hop: int) -> Array:
    """(..., frames, bins) of (..., frames × hop)."""
    frames = signals.reshape(*signals.shape[:-1], -1, hop).copy()
    _lap(frames, 1)
    return np.asarray(dct(frames, 4, norm="ortho", overwrite_x=True))


def inverse_mdct(cells: Array) -> Array:
    frames = np.asarray(dct(cells, 4, norm="ortho"))
    _lap(frames, -1)
    return frames.reshape(*cells.shape[:-2], -1)


def cell_powers(signals: Array, hop: int) -> Array:
    """What the squares of the `mdct` are on average over the signal's phase."""
    rise = np.sin(_angles(hop))
    padded = np.pad(signals, [(0, 0)] * (signals.ndim - 1) + [(hop // 2, hop // 2)])
    frames = np.lib.stride_tricks.sliding_window_view(padded, 2 * hop, axis=-1)[..., ::hop, :]
    powers = power(rfft(frames * np.r_[rise, rise[::-1]])) / hop
    return np.asarray(powers[..., :-1] + powers[..., 1:]) / 2


@lru_cache(maxsize=4)
def _angles(hop: int) -> Array:
    """Their sines are the rise of Vorbis's window, which leaks less between bins than a plain sine."""
    return np.pi / 2 * np.sin(np.pi / 2 * (np.arange(hop) + 0.5) / hop) ** 2


def _lap(frames: Array, sign: int) -> None:
    """Rotate each pair of samples that mirror each other in the edge between two frames."""
    half = frames.shape[-1] // 2
    angles = _angles(2 * half)[half:]
    own, other = np.sin(angles).astype(frames.dtype), sign * np.cos(angles).astype(frames.dtype)
    before = frames[..., :-1, : half - 1 : -1]
    after = frames[..., 1:, :half]
    before[:], after[:] = own * before - other * after, own * after + other * before
