"""Q, R and the clock drift of the `subband_filter`, band by band. Compiled.

Q is a fraction q of the path's own power, and q is tuned by `score_ascent`. R follows the expectation–maximisation
update, R ← |R e / S|² + R xᵀ C / S, which is the noise's posterior power.
"""

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import moving_average_rows
from streamrir.jit import compiled, dot, empty, zeros
from streamrir.jit.layouts import Double, Matrices, Matrix, Vector
from streamrir.methods.score_ascent import ScoreAscent, ascend, standardised

# Rumble on the mic makes the lowest bands' gain look huge, and what is fitted to it would leak into the others.
RUMBLE_BANDS = 6  # the lowest, whose path is thought to be ...
LOUDEST_BASS = 100.0  # ... at most so many times as loud as the next one's
LARGEST_VARIANCE = 20.0  # times the path gain; bounds P through a silence
NOISE_FORGETTING = 0.9  # a block
INFRASOUND_BANDS, INFRASOUND_FRAMES = 2, 3.0  # noise in these stays alike for so many frames, which then count as one
TUNING = ScoreAscent(initial=1e-3, least=1e-6, most=0.3, step=0.08, forgetting=0.8)
RENEWAL_FLOOR = 0.1  # of the prior, so that sound can appear at any tap
LOCAL_WEIGHT = 0.3  # of the nearby bands' score, beside that of all
# Bands on each side over which these are pooled. A talker's harmonics are narrow, and a room's decay is smooth.
NOISE_RADIUS, POWER_RADIUS, SCORE_RADIUS = 1, 4, 7
USUAL_DECAY_WEIGHT = 0.1  # beside the decay that the bands have learned
FEED_FORGETTING = 0.99  # a block, of how much each band is played


@compiled(allocates=True)
def learned_decay(
    powers: Double[Matrix], gains: Double[Vector], feed: Double[Vector], levels: Double[Vector], usual: Double[Vector]
) -> Array:
    """Each tap's part of the path's (taps, bands) powers, so that a band which is new to the feed knows where to look.

    Bands count by the feed's recent `levels`, which take its newest powers in.
    """
    decay = zeros(len(powers), np.float64)
    expected = 0.0
    for band in range(RUMBLE_BANDS, len(feed)):
        levels[band] = np.sqrt(FEED_FORGETTING * levels[band] ** 2 + feed[band])
        expected += levels[band] * gains[band]
    for tap in range(len(decay)):
        decay[tap] = dot(powers[tap], levels)
    weight = USUAL_DECAY_WEIGHT * max(expected, decay.sum()) + TINY
    total = decay.sum() + weight
    for tap in range(len(decay)):
        decay[tap] = (decay[tap] + weight * usual[tap]) / total
    return decay


@compiled(allocates=True)
def add_process_noise(
    covariances: Matrices,
    powers: Double[Matrix],
    prior: Double[Vector],
    renewal: Double[Vector],
    gains: Double[Vector],
    rises: Double[Vector],
) -> tuple[Array, Array]:
    """P += Q, for a path with these (taps, bands) powers. Returns Q's diagonal, and the path's power plus P's trace.

    Where the path gain has risen, so has the variance of what is still unknown.
    """
    taps, bands = powers.shape
    renewed = moving_average_rows(powers, POWER_RADIUS)
    known = zeros(bands, np.float64)
    unknown = zeros(bands, np.float64)
    traces = zeros(bands, np.float64)
    expected, rise = gains.copy(), rises.copy()
    for band in range(RUMBLE_BANDS):
        expected[band] = min(gains[band], LOUDEST_BASS * gains[RUMBLE_BANDS])
    for tap in range(taps):
        for band in range(bands):
            known[band] = known[band] + powers[tap, band]
            unknown[band] = unknown[band] + covariances[tap, tap, band]
    for band in range(bands):
        variance = max(unknown[band], 0) + TINY
        known[band] += variance
        rise[band] = min(rise[band], expected[band]) * (variance / known[band]) ** 2
    for tap in range(taps):
        variances = covariances[tap, tap]
        for band in range(bands):
            renewed[tap, band] = renewal[band] * (renewed[tap, band] + RENEWAL_FLOOR * prior[tap] * expected[band])
            variances[band] = max(variances[band], 0) + renewed[tap, band] + rise[band] * prior[tap]
            traces[band] += variances[band]
    scales = zeros(bands, np.float32)
    is_over = False
    for band in range(bands):
        scales[band] = min(LARGEST_VARIANCE * expected[band] / traces[band], 1)
        is_over |= scales[band] < 1
    for row in range(taps * is_over):
        for column in range(taps):
            for band in range(bands):
                covariances[row, column, band] *= scales[band]
    return renewed, known


@compiled(allocates=True)
def innovation_precisions(error_powers: Double[Matrix], explained: Double[Vector], noises: Double[Vector]) -> Array:
    """1 / S, from |e|² as one row and xᵀ C. Moves the `noises` R by their update."""
    pooled = moving_average_rows(error_powers, NOISE_RADIUS)[0]
    precisions = empty(len(noises), np.float64)
    posterior = error_powers.copy()
    for band in range(len(noises)):
        # A frame that is louder than the noise has lately been may hold a talker, and is trusted less at once.
        noise = max(noises[band], pooled[band]) + TINY + INFRASOUND_FRAMES * noises[band] * (band < INFRASOUND_BANDS)
        precisions[band] = 1 / (explained[band] + noise)
        noise_part = noise * precisions[band]
        posterior[0, band] = noise_part**2 * error_powers[0, band] + noise_part * explained[band]
    posterior = moving_average_rows(posterior, NOISE_RADIUS)
    for band in range(len(noises)):
        noises[band] += (1 - NOISE_FORGETTING) * (posterior[0, band] - noises[band])
    return precisions


@compiled(allocates=True)
def tune_renewal(scores: Double[Vector], renewal: Double[Vector]) -> None:
    """Move q, by the scores of the nearby bands and of all."""
    moments = empty((2, len(scores)), np.float64)
    total = 0.0
    squares = 0.0
    for band in range(len(scores)):
        moments[0, band] = scores[band]
        moments[1, band] = scores[band] ** 2
        total = total + scores[band]
        squares = squares + scores[band] ** 2
    means = moving_average_rows(moments, SCORE_RADIUS)
    count = 2 * SCORE_RADIUS + 1
    overall = standardised(total, squares)
    for band in range(len(scores)):
        nearby = standardised(count * means[0, band], count * means[1, band])
        renewal[band] = ascend(TUNING, renewal[band], LOCAL_WEIGHT * nearby + (1 - LOCAL_WEIGHT) * overall)


@compiled
def drift_evidence(
    phases: Double[Vector], powers: Double[Vector], informative: Double[Vector], gains: Double[Vector]
) -> tuple[float, float]:
    """Their ratio is the delay, in samples, that the corrections' phases show. Bands count by how much they learned."""
    slope = curvature = 0.0
    for band in range(len(phases)):
        radians = np.pi * band / (len(phases) - 1)
        weight = informative[band] * radians / (gains[band] + TINY)
        slope = slope + weight * phases[band]
        curvature = curvature + weight * radians * powers[band]
    return slope, curvature
