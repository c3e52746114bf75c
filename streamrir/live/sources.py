"""What the loudspeaker plays. A source is a function from a number of frames to that many samples."""

from collections.abc import Callable

import numpy as np

from streamrir.basics.errors import InputError
from streamrir.basics.signals import Array

Source = Callable[[int], Array]

FADE_IN_S = 0.5  # time to reach for the volume knob
LEVEL_RANGE_DB = (-120.0, -6.0)  # above it, noise would clip all the time


def amplitude(level_db: float) -> float:
    if not LEVEL_RANGE_DB[0] <= level_db <= LEVEL_RANGE_DB[1]:
        raise InputError(f"level must be from {LEVEL_RANGE_DB[0]:g} to {LEVEL_RANGE_DB[1]:g} dBFS, not {level_db}.")
    return 10 ** (level_db / 20)


class Noise:
    """White noise with an RMS of `level_db` re full scale, faded in."""

    def __init__(self, samplerate: int, level_db: float) -> None:
        self._rms, self._fade_frames = amplitude(level_db), FADE_IN_S * samplerate
        self._random, self._played = np.random.default_rng(), 0

    def __call__(self, frames: int) -> Array:
        fade = np.minimum((self._played + np.arange(frames)) / self._fade_frames, 1)
        self._played += frames
        return np.clip(self._rms * fade * self._random.standard_normal(frames), -1, 1)
