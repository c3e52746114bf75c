"""The power of the echo that the linear filters leave, and the gains that suppress it. Compiled, for one microphone.

In each bin, the output's power p is that of the noise N, of any talker, and of the residual echo

    R = Σⱼ cⱼ uⱼ        log cⱼ += step · (p / (R + N) − 1) · cⱼ uⱼ / (R + N)

which is gradient descent on the Itakura–Saito divergence (Févotte, Bertin and Durrieu 2009). The causes u are the echo
that was subtracted; the feed's power over all bins, which distortion spreads; and the filter's own misadjustment.
Frames that R + N cannot explain hold a talker, and hardly raise c. N follows the minima (Martin 2001).

The gain is Wiener's, with the talker's power decision-directed (Ephraim and Malah 1984). R is overrated, and far more
while nobody talks. No bin is taken below the noise, so none has to be made up.
"""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import moving_average_rows
from streamrir.jit import compiled, empty, subroutine
from streamrir.jit.layouts import Double, Matrix, Vector

ECHO, DISTORTION, MISADJUSTMENT = range(3)  # the causes
# Of each: c starts high, as it falls far sooner than it can rise, and keeps a margin against sudden changes.
FIRST_WEIGHTS = (1.0, 0.1, 1.0)
LEAST_WEIGHTS = (0.01, 1e-9, 0.03)
MOST_WEIGHT = 10.0
HOLD = 0.6  # a block, of the echo and the feed, as their reverberation is what is worst modelled
PEAK_FORGETTING = 0.999  # a block; distortion grows faster than the feed, toward its peak
STEP = 0.15
MOST_EXCESS = 5.0  # of p / (R + N) − 1
TALKING_STEP = 0.02  # of a step up, while someone talks; with none, an echo that passed for a talker would stay one
POWER_RADIUS, STEP_RADIUS = 2, 4  # bins on each side, 31 Hz each, over which these are pooled
LOWEST_BIN = 4  # above rumble
SPEECH_BINS = 130  # up to 4 kHz
# Someone talks if bins that are this many times louder than R + N hold this much of the amplitude. That fades by so
# much a block.
TALKER_RATIO = 8.0
TALKER_FRACTION = 0.5
TALKER_HOLD = 0.92
NOISE_FORGETTING, NOISE_OVER_MINIMUM = 0.8, 1.5  # of the power whose minima are followed
NOISE_RISE = 1.01  # a block: 3 dB/s
MASKED_NOISE_RISE = 1.002  # half a dB/s, where the residual echo may hide the noise
FIRST_NOISE_BLOCK = 3  # the first frames are not full
DECISION_WEIGHT = 0.8  # of the last output in the talker's power
LEAST_GAIN = 1e-4  # in power


class Strength(NamedTuple):
    overrating: float  # of R, while nobody talks
    talking_overrating: float
    noise_kept: float  # the floor, over N; a little over 1 keeps the level, as only the peaks are cut


STRENGTHS = {"mild": Strength(16.0, 0.5, 1.3), "strong": Strength(300.0, 4.0, 0.5)}


class Frame(NamedTuple):
    """Powers of the bins."""

    output: Double[Vector]  # p
    echo: Double[Vector]
    misadjustment: Double[Vector]
    feed: Double[Vector]
    unmodelled: Double[Vector]  # of echo that may be there though the filters do not know it


class State(NamedTuple):
    causes: Double[Matrix]  # u
    weights: Double[Matrix]  # c
    smoothed: Double[Vector]  # p, lately
    noise: Double[Vector]  # N
    kept: Double[Vector]  # the power that the last gains left
    levels: Double[Vector]  # see below


FEED, FEED_PEAK, TALKER, BLOCKS = range(4)  # the feed's held mean power, and its peak; 0 to 1; and a count


def first_state(bins: int) -> State:
    smoothed, noise, kept = np.zeros((3, bins))
    return State(np.zeros((3, bins)), np.outer(FIRST_WEIGHTS, np.ones(bins)), smoothed, noise, kept, np.zeros(4))


@subroutine(allocates=True)
def _pooled(values: Double[Vector], radius: int) -> Array:
    return moving_average_rows(values.reshape(1, -1), radius)[0]


@subroutine(allocates=True)
def _residual_echo(state: State, frame: Frame) -> Array:
    """R, once the causes have taken this frame in."""
    causes = state.causes
    levels = state.levels
    residual = frame.unmodelled.copy()
    levels[FEED] = max(frame.feed[LOWEST_BIN:].mean(), HOLD * levels[FEED])
    levels[FEED_PEAK] = max(levels[FEED], PEAK_FORGETTING * levels[FEED_PEAK])
    echo, misadjustment = _pooled(frame.echo, 1), _pooled(frame.misadjustment, 1)
    distortion = levels[FEED] * np.sqrt(levels[FEED] / (levels[FEED_PEAK] + TINY))
    for at in range(len(residual)):
        causes[ECHO, at] = max(echo[at], HOLD * causes[ECHO, at], TINY)
        causes[DISTORTION, at] = distortion
        causes[MISADJUSTMENT, at] = misadjustment[at]
        for cause in range(len(causes)):
            residual[at] += state.weights[cause, at] * causes[cause, at]
    return residual


@subroutine
def _follow_noise(state: State, powers: Double[Vector], residual: Double[Vector]) -> None:
    state.levels[BLOCKS] += 1
    for at in range(len(powers) * (state.levels[BLOCKS] >= FIRST_NOISE_BLOCK)):
        if not state.noise[at]:  # nothing has been heard yet, or a dropout has left nothing
            state.smoothed[at] = state.noise[at] = powers[at]
        state.smoothed[at] += (1 - NOISE_FORGETTING) * (powers[at] - state.smoothed[at]) * (powers[at] > 0)
        rise = NOISE_RISE if residual[at] < state.noise[at] else MASKED_NOISE_RISE
        state.noise[at] = min(NOISE_OVER_MINIMUM * state.smoothed[at], rise * state.noise[at])


@subroutine
def _follow_talker(state: State, powers: Double[Vector], residual: Double[Vector]) -> None:
    unexplained = total = 0.0
    for at in range(LOWEST_BIN + 1, min(SPEECH_BINS, len(powers))):
        expected = residual[at] + state.noise[at]
        total += np.sqrt(max(powers[at], expected))
        unexplained += np.sqrt(powers[at]) * (powers[at] > TALKER_RATIO * expected)
    newest_talker = min(unexplained / (TALKER_FRACTION * total + TINY), 1)
    state.levels[TALKER] = max(newest_talker, TALKER_HOLD * state.levels[TALKER])


@subroutine(allocates=True)
def _learn_weights(state: State, powers: Double[Vector], residual: Double[Vector]) -> None:
    gradients = empty(state.weights.shape, np.float64)
    rising = max((1 - state.levels[TALKER]) ** 2, TALKING_STEP)
    for cause in range(len(gradients)):
        for at in range(len(powers)):
            expected = residual[at] + state.noise[at] + TINY
            excess = (powers[at] / expected - 1) * (powers[at] > 0)
            excess = min(excess, MOST_EXCESS) * (rising if excess > 0 else 1)
            gradients[cause, at] = excess * state.weights[cause, at] * state.causes[cause, at] / expected
    gradients = moving_average_rows(gradients, STEP_RADIUS)
    for cause in range(len(gradients)):
        for at in range(len(powers)):
            weight = state.weights[cause, at] * (1 + STEP * gradients[cause, at])
            state.weights[cause, at] = min(max(weight, LEAST_WEIGHTS[cause]), MOST_WEIGHT)


@compiled(allocates=True)
def suppression_gains(state: State, frame: Frame, strength: Strength, gains: Vector) -> None:
    """Fills in the gains, of amplitudes, and learns from the frame."""
    powers = _pooled(frame.output, POWER_RADIUS)
    residual = _residual_echo(state, frame)
    _follow_noise(state, powers, residual)
    _follow_talker(state, powers, residual)
    _learn_weights(state, powers, residual)
    overrating = strength.overrating * (strength.talking_overrating / strength.overrating) ** state.levels[TALKER]
    for at in range(len(gains)):
        power = frame.output[at]
        noise = state.noise[at]
        echo = overrating * residual[at]
        wanted = noise + DECISION_WEIGHT * state.kept[at] + (1 - DECISION_WEIGHT) * max(power - echo, 0) + TINY
        floor = strength.noise_kept * noise / max(power, noise, TINY)
        gain = min(max((wanted / (wanted + echo)) ** 2, floor, LEAST_GAIN), 1)
        gains[at] = np.sqrt(gain)
        state.kept[at] = gain * power
