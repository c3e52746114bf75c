"""The Gaussian-process prior on a band's taps: how they decay, and how they change along the path.

Sound obeys the wave equation, so over a distance s a tap at frequency f has the coherence of a diffuse field
(Cook et al. 1955):

    ρ = sin(φ) / φ        φ = 2π f s / c

Its spectrum is flat up to the Doppler shift, and zero beyond. A Kalman filter needs that in state-space form
(Hartikainen and Särkkä 2010), so there the tap is the output cᵀ z of a Chebyshev low-pass in φ, scaled so that z has a
covariance of I:

    z(φ) = F(φ) z(0) + noise        Q = I − F Fᵀ        ρ ≈ cᵀ F c

Both are in distance and not in time, so the speed may change as it likes.
"""

import sys
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, companion, solve_continuous_lyapunov

from streamrir.dsp.responses import decay_envelope
from streamrir.dsp.signals import SOUND_SPEED_M_S, Array, Channels, Repeats
from streamrir.methods.subband.filter_bank import PRECURSORS, FilterBank
from streamrir.settings import DEFAULT_DECAY_S, LONGEST_RIR_S, LONGEST_RIRS_S, Settings

MODELLED_FRACTION = 0.91  # of the reverberation time; T30 needs 45 dB of decay, and that time is known only roughly
FIXED_LAG_RIR_S = 0.25  # modelled with a lag; what comes later is noise. 0.21 s loses 2 dB at 0.03 m/s in a live room
BEYOND_TAPS_S = 0.1  # modelled offline at least, after the taps that are asked for
MISSING_NOISE = 30.0  # where audio is missing, in the power that it would have had
PRECURSOR_DECAY = 8.0  # times faster
ORDER = 3  # of the low-pass; 2 loses 3 dB, and 4 gains under 1 dB at twice the cost
RIPPLE_DB = 1.0  # of the low-pass
EDGE = 0.9  # its edge, as a fraction of the Doppler shift


def decay(count: int, step_s: float, decay_s: float = DEFAULT_DECAY_S) -> Array:
    """The fraction of a band's power in each of its taps, for a reverberation time of `decay_s`."""
    lags_s = (np.arange(count) - PRECURSORS) * step_s
    fractions = decay_envelope(np.maximum(lags_s, -PRECURSOR_DECAY * lags_s), decay_s)
    return fractions / fractions.sum()


def modelled_taps(settings: Settings, channels: Channels) -> int:
    """Of the response, unless more are to be kept."""
    if settings.lag_s is not None:
        return round(FIXED_LAG_RIR_S * settings.samplerate)
    seconds = min(MODELLED_FRACTION * settings.decay_s, LONGEST_RIR_S, LONGEST_RIRS_S / channels.loudspeakers)
    return round(round(seconds, 2) * settings.samplerate)


def distinct_length(repeats: Repeats | None, bank: FilterBank, taps: int) -> int:
    """The most that should be modelled. Taps a period apart would share their sound out differently in every band."""
    return max(repeats.length - PRECURSORS * bank.step, taps + bank.step) if repeats else sys.maxsize


def phases(top_hz: Array | float, distance_m: Array | float) -> Array:
    return np.multiply.outer(top_hz, distance_m) * (2 * np.pi / SOUND_SPEED_M_S)


@cache
def _modes() -> tuple[Array, Array, Array]:
    """The poles, each one's (order, order) part of F, and c."""
    spread = np.arcsinh((10 ** (RIPPLE_DB / 10) - 1) ** -0.5) / ORDER
    angles = np.pi * (np.arange(ORDER) + 0.5) / ORDER
    chebyshev_poles = EDGE * (-np.sinh(spread) * np.sin(angles) + 1j * np.cosh(spread) * np.cos(angles))
    system = companion(np.poly(chebyshev_poles).real)
    drive, output = np.eye(ORDER)[[0, -1]]
    root = cholesky(solve_continuous_lyapunov(system, -np.outer(drive, drive)), lower=True)
    poles, vectors = np.linalg.eig(np.linalg.solve(root, system @ root))
    output = output @ root
    return poles, np.einsum("im,mj->mij", vectors, np.linalg.inv(vectors)), output / np.linalg.norm(output)


def output() -> Array:
    """c."""
    return _modes()[2]


class Sampling(NamedTuple):
    """How the taps at some moments of a stage relate to its state, for a tap of variance 1. Bands come first."""

    on_start: Array  # a, (bands, moments, order): what they take from the state at its start
    on_end: Array  # V, likewise: their covariance with the noise that enters the state by its end
    among: Array  # W, (bands, moments, others): the covariance of that noise's part in them and in other moments


def transition(phase: Array) -> Array:
    """F for each band."""
    poles, parts, _ = _modes()
    return np.ascontiguousarray(np.tensordot(np.exp(phase[:, None] * poles), parts, 1).real)


def sampling(rates: Array, moments: Array, others: Array, whole: float) -> Sampling:
    """`rates` is each band's phase in a unit of time. The rest are times from the stage's start, `whole` at its end."""
    poles, parts, c = _modes()

    spans = np.abs(moments[:, None] - others)
    times = np.concatenate([moments, others, whole - moments, spans], axis=None)
    distinct, places = np.unique(times, return_inverse=True)
    of_moments, of_others, of_rests, of_spans = np.split(places, np.cumsum([len(moments), len(others), len(moments)]))
    modes = np.exp(np.outer(rates, distinct).reshape(-1, 1) * poles)
    readings = c @ parts, parts @ c, c @ parts @ c  # cᵀ F, F c and cᵀ F c
    rows, columns, both = ((modes @ each).real.reshape(len(rates), len(distinct), -1) for each in readings)
    on_start, others_on_start = rows[:, of_moments], rows[:, of_others]
    on_end = columns[:, of_rests] - on_start @ transition(rates * whole).mT
    among = both[:, of_spans.reshape(spans.shape), 0]
    return Sampling(*map(np.ascontiguousarray, (on_start, on_end, among - on_start @ others_on_start.mT)))
