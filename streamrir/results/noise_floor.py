"""Where a decay sinks into a floor of noise, and its energy without that floor (Lundeby et al. 1995; ISO 3382-1)."""

import numpy as np

from streamrir.dsp.metrics import ratio_db
from streamrir.dsp.signals import Array

STRETCHES = 60  # of the response, over each of which the power is averaged
NOISE_STRETCHES = 10  # the last of them, which give the floor
FITTED_ABOVE_DB, FITTED_RANGE_DB = 8.0, 30.0  # over the floor: the part of the decay that is continued
# Reverberation after a strong direct sound passes for a floor, unless it is seen for long enough to fall.
SHORTEST_S, LEVEL_RATIO = 0.4, 2.0  # of the response; and the most by which a floor's first half tops its second
PLAIN_DB = 10.0  # by which that line must pass under the last stretches, or else they are the decay's own


def without_floor(powers: Array, samplerate: int) -> tuple[Array, float] | None:
    """Squared samples, from the direct sound on. None if there is no floor.

    The floor is subtracted up to where the decay meets it. From there on the decay goes on as it did before.
    Also returns the fraction of the energy that is made up in that way.
    """
    if len(powers) < SHORTEST_S * samplerate:
        return None
    width = len(powers) // STRETCHES
    means = powers[: STRETCHES * width].reshape(STRETCHES, width).mean(axis=1)
    floor = means[-NOISE_STRETCHES:].mean()
    levels_db, places = ratio_db(np.maximum(means - floor, 0), floor), (np.arange(STRETCHES) + 0.5) * width
    peak = int(levels_db.argmax())
    stop = peak + int(np.argmax(levels_db[peak:] < FITTED_ABOVE_DB))
    fitted = slice(min(peak + int(np.argmax(levels_db[peak:] < FITTED_ABOVE_DB + FITTED_RANGE_DB)), stop - 3), stop)
    if fitted.start < peak or levels_db[stop:].max() > FITTED_ABOVE_DB + PLAIN_DB:  # a later echo is no noise
        return None
    slope_db, first_db = np.polyfit(places[fitted], levels_db[fitted], 1)
    if first_db + slope_db * places[-NOISE_STRETCHES] > -PLAIN_DB or slope_db >= 0:
        return None
    crossing = max(int(-first_db / slope_db), 1)
    if powers[crossing : (middle := (crossing + len(powers)) // 2)].mean() > LEVEL_RATIO * powers[middle:].mean():
        return None
    continued = floor * 10 ** (slope_db * np.arange(len(powers) - crossing) / 10)
    cleaned = np.r_[powers[:crossing] - floor, continued]
    return cleaned, float(continued.sum() / cleaned.sum())
