"""How the band filter finds its own Q, R and drift, band by band. Compiled; `narrowband` has the filter."""

import numpy as np

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import smoothed_rows

# Rumble on the mic makes the lowest bands' level look huge, and what is fitted to it would leak into the others.
RUMBLE_BANDS, LOUDEST_BASS = 6, 100.0  # bands, and how much louder than the next their path is thought to be at most
LARGEST_DOUBT = 20.0  # times the level; bounds P through a silence
NOISE_MEMORY = 0.9  # a block
INFRASOUND_BANDS, INFRASOUND_FRAMES = 2, 3.0  # noise in these stays alike for so many frames, which then count as one
START_RENEWAL, RENEWAL_RANGE = 1e-3, (1e-6, 0.3)  # q: the share of the path that changes in a block
RENEWAL_FLOOR = 0.1  # of the prior, so that sound can appear at any tap
RENEWAL_STEPS = (0.03, 0.07)  # in log q for each standard deviation of evidence: from nearby bands, and from all
# Bands on each side over which these are pooled. A talker's harmonics are narrow, and a room's decay is smooth.
NOISE_REACH, POWER_REACH, RENEWAL_REACH = 1, 4, 7
DRIFT_STEP = 0.1  # share of each block's common delay correction that goes into the drift

_F, _ROW = "f8[:, ::1]", "f8[::1]"


@compiled(f"Tuple(({_F}, {_ROW}))(f4[:, :, ::1], {_F}, {_ROW}, {_ROW}, {_ROW}, {_ROW})", allocates=True)
def renew(
    covariances: Array, powers: Array, prior: Array, renewal: Array, levels: Array, rises: Array
) -> tuple[Array, Array]:
    """P += Q, for a path with these (taps, bands) powers. Returns Q's diagonal, and the path's power plus P's trace.

    Where the level has risen, so has the doubt about what is still unknown.
    """
    (taps, bands), renewed = powers.shape, smoothed_rows(powers, POWER_REACH)
    known, doubts, expected, rise, traces = (
        np.zeros(bands),
        np.zeros(bands),
        levels.copy(),
        rises.copy(),
        np.zeros(bands),
    )
    for band in range(RUMBLE_BANDS):
        expected[band] = min(levels[band], LOUDEST_BASS * levels[RUMBLE_BANDS])
    for tap in range(taps):
        for band in range(bands):
            known[band], doubts[band] = known[band] + powers[tap, band], doubts[band] + covariances[tap, tap, band]
    for band in range(bands):
        doubt = max(doubts[band], 0) + TINY
        known[band] += doubt
        rise[band] = min(rise[band], expected[band]) * (doubt / known[band]) ** 2
    for tap in range(taps):
        variances = covariances[tap, tap]
        for band in range(bands):
            renewed[tap, band] = renewal[band] * (renewed[tap, band] + RENEWAL_FLOOR * prior[tap] * expected[band])
            variances[band] = max(variances[band], 0) + renewed[tap, band] + rise[band] * prior[tap]
            traces[band] += variances[band]
    scales, is_over = np.zeros(bands, np.float32), False
    for band in range(bands):
        scales[band] = min(LARGEST_DOUBT * expected[band] / traces[band], 1)
        is_over |= scales[band] < 1
    for row in range(taps * is_over):
        for column in range(taps):
            for band in range(bands):
                covariances[row, column, band] *= scales[band]
    return renewed, known


@compiled(f"{_ROW}({_F}, {_ROW}, {_ROW})", allocates=True)
def weigh_errors(error_powers: Array, explained: Array, noises: Array) -> Array:
    """1 / S, from |e|² as one row and xᵀ C. Moves the `noises` R toward the likeliest."""
    heard, inverses, likeliest = smoothed_rows(error_powers, NOISE_REACH)[0], np.empty(len(noises)), error_powers.copy()
    for band in range(len(noises)):
        # A frame that is louder than the noise has lately been may hold a talker, and is trusted less at once.
        noise = max(noises[band], heard[band]) + TINY + INFRASOUND_FRAMES * noises[band] * (band < INFRASOUND_BANDS)
        inverses[band] = 1 / (explained[band] + noise)
        share = noise * inverses[band]
        likeliest[0, band] = share**2 * error_powers[0, band] + share * explained[band]
    likeliest = smoothed_rows(likeliest, NOISE_REACH)
    for band in range(len(noises)):
        noises[band] += (1 - NOISE_MEMORY) * (likeliest[0, band] - noises[band])
    return inverses


@compiled(f"void({_ROW}, {_ROW})", allocates=True)
def heed_votes(votes: Array, renewal: Array) -> None:
    """Move q. Neighbouring bands overlap, so they vote alike and count half."""
    moments, total, squares = np.empty((2, len(votes))), 0.0, 0.0
    for band in range(len(votes)):
        moments[0, band], moments[1, band] = votes[band], votes[band] ** 2
        total, squares = total + votes[band], squares + votes[band] ** 2
    means, overall = smoothed_rows(moments, RENEWAL_REACH), total / np.sqrt(2 * squares + TINY)
    for band in range(len(votes)):
        nearby = means[0, band] * np.sqrt((RENEWAL_REACH + 0.5) / (means[1, band] + TINY))
        moved = renewal[band] * np.exp(RENEWAL_STEPS[0] * nearby + RENEWAL_STEPS[1] * overall)
        renewal[band] = min(max(moved, RENEWAL_RANGE[0]), RENEWAL_RANGE[1])


@compiled(f"f8({_ROW}, {_ROW}, {_ROW}, {_ROW})")
def drift_step(turns: Array, powers: Array, informative: Array, levels: Array) -> float:
    """In samples. Clock drift delays the whole path alike, and shows as a phase slope in the corrections."""
    turn = stiffness = 0.0
    for band in range(len(turns)):
        radians = np.pi * band / (len(turns) - 1)
        weight = informative[band] * radians / (levels[band] + TINY)
        turn, stiffness = turn + weight * turns[band], stiffness + weight * radians * powers[band]
    return DRIFT_STEP * turn / (stiffness + TINY)
