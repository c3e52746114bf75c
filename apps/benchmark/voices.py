"""A synthetic talker for the soak and the tests: harmonics, formants, syllables and pauses, as in speech."""

import numpy as np
from scipy.signal import lfilter

FORMANT_RANGES_HZ = ((300, 850), (900, 2200), (2300, 3400))
FORMANT_WIDTH_HZ = 130


def babble(frames: int, samplerate: int = 16000, seed: int = 0, pitch_hz: float = 120) -> np.ndarray:
    """At an RMS of 0.05."""
    random, pieces, length = np.random.default_rng(seed), [], 0
    while length < frames:
        count = int(random.uniform(0.12, 0.3) * samplerate)
        pitch = pitch_hz * np.linspace(random.uniform(0.8, 1.3), random.uniform(0.8, 1.3), count)
        pulses = np.diff(np.floor(np.cumsum(pitch) / samplerate), prepend=0)
        source = pulses * (random.random() < 0.8) + 0.02 * random.standard_normal(count)
        syllable, radius = 0.3 * source, np.exp(-np.pi * FORMANT_WIDTH_HZ / samplerate)
        for weight, bounds in zip((1, 0.5, 0.25), FORMANT_RANGES_HZ, strict=True):
            angle = 2 * np.pi * random.uniform(*bounds) / samplerate
            syllable += weight * lfilter([np.sin(angle)], [1, -2 * radius * np.cos(angle), radius**2], source)
        pause = np.zeros(int(random.choice([0, 0, 0, 0.05, 0.25]) * samplerate))
        pieces += [syllable * np.sqrt(np.hanning(count)) * random.uniform(0.4, 1), pause]
        length += count + len(pause)
    voice = np.concatenate(pieces)[:frames]
    voice -= voice.mean()
    return 0.05 * voice / voice.std()
