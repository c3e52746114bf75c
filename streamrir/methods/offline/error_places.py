"""The few moments of a segment at which the posterior variance is worked out. Between them it is interpolated."""

import numpy as np

from streamrir.dsp.signals import TINY, Array

USUAL_PLACES = (0, 0.012, 0.04, 0.12, 0.3, 0.5, 0.7, 0.88, 0.96, 0.988, 1)  # of the segment; it rises at both ends
MOST_ADDED = 16  # each costs about a hundredth of the segment's time
TOLERANCE = 0.5  # of the logarithm: 2 dB
SLOWEST_FRACTION = 0.1  # of the top speed; below it the variance is as at rest
KNOWN_REACH_M = (0.005, 0.03)  # from a known RIR, between which the treble's variance rises


def error_places(speeds_m_s: Array, unreliability: Array, from_known_m: Array) -> Array:
    """As fractions of the segment. The arguments have a value for each moment, and the variance grows with each.

    Places are added where a line between the others is furthest from them (Douglas and Peucker 1973).
    """
    moments, places = np.linspace(0, 1, len(speeds_m_s)), list(USUAL_PLACES)
    log_variances = np.log(speeds_m_s + SLOWEST_FRACTION * speeds_m_s.max() + TINY) + np.log1p(unreliability)
    log_variances += 2 * np.log(np.clip(from_known_m, *KNOWN_REACH_M))
    for _ in range(MOST_ADDED):
        misses = np.abs(log_variances - np.interp(moments, places, np.interp(places, moments, log_variances)))
        if misses.max() < TOLERANCE:
            break
        places = sorted([*places, float(moments[misses.argmax()])])
    return np.array(places)
