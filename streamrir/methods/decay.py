"""The prior on a response's envelope: its energy decays exponentially, as in Polack's (1993) model of reverberation."""

from streamrir.dsp.signals import Array

TRACKED_DECAY_S = 0.6  # the reverberation time that the causal filters expect: an ordinary living room or office


def decay_envelope(lags_s: Array, reverberation_time_s: float = TRACKED_DECAY_S) -> Array:
    """The energy at each lag, relative to that at lag 0."""
    return 10 ** (-6 / reverberation_time_s * lags_s)
