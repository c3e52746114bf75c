"""How far each octave of a run's RIRs can be trusted, and what would widen that."""

from typing import Any

import numpy as np
from scipy.fft import next_fast_len, rfft

from streamrir.dsp.octaves import AUDIBLE_HZ, USABLE_DB, USABLE_FRACTION, by_octave, edges_hz, longest_span, octaves_hz
from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array, ratio_db
from streamrir.dsp.spectra import power
from streamrir.settings import Settings
from streamrir.streaming.outcome import Outcome

COARSEST_HZ = 16  # of the RIRs' spectra
LEVELS_DB = np.linspace(-100, 0, 501)  # that are counted apart
# The speed is the limit when the error rises by this much with frequency, as it does not under white noise, ...
SPEED_RISE_DB, NEARLY_AS_GOOD_DB = 12.0, 6.0
HARMLESS_SPREAD = 0.3  # ... and the Doppler spread, 2 f v / c, times the reverberation time is more than this.


class OctaveMeter:
    """The uncertainty of each snapshot by octave."""

    def __init__(self, settings: Settings, mics: int) -> None:
        self._samplerate = settings.samplerate
        self._size = 2 * next_fast_len(max(settings.taps, settings.samplerate // COARSEST_HZ) // 2 + 1, real=True)
        octaves = len(octaves_hz(settings.samplerate))
        self._counts = np.zeros((mics, octaves, len(LEVELS_DB)))  # each snapshot's, by its loudness

    @property
    def figures(self) -> dict[str, Any]:
        """By their keys in run.json."""
        if not self._counts.any():
            return {}
        totals = np.cumsum(self._counts, axis=2)
        edges = edges_hz(self._samplerate).round()
        typical = LEVELS_DB[np.argmax(totals >= 0.5 * totals[..., -1:], axis=2)]
        most = LEVELS_DB[np.argmax(totals >= USABLE_FRACTION * totals[..., -1:], axis=2)]
        spans = [longest_span(each <= USABLE_DB) for each in most]
        return {
            "octave_uncertainty_db": typical.round(1).tolist(),
            "usable_hz": [edges[[span.start, span.stop]].tolist() if span else None for span in spans],
        }

    def uncertainty_db(self, outcome: Outcome) -> Array:
        """(mics, octaves)."""
        levels = by_octave(power(rfft(outcome.step.rirs, self._size)).sum(axis=1), self._samplerate)
        errors = outcome.octave_errors()
        found_db = ratio_db(np.maximum((errors + TINY) / (levels + errors + TINY), outcome.hidden_fraction))
        places = np.searchsorted(LEVELS_DB[:-1], found_db)
        self._counts[*np.indices(places.shape), places] += outcome.mic.std(axis=0, dtype=float)[:, None] + TINY
        return found_db


def speed_advice(figures: dict[str, Any], speed_m_s: float, settings: Settings) -> list[str]:
    """Accuracy depends on frequency times speed, so the last good octave tells the speed for any higher one."""
    tops_hz = edges_hz(settings.samplerate)[1:]
    tops_hz = tops_hz[tops_hz <= AUDIBLE_HZ].round()
    levels_db = np.array(figures["octave_uncertainty_db"][0][: len(tops_hz)])
    usable_hz = figures["usable_hz"][0]
    good_hz = usable_hz[1] if usable_hz else tops_hz[levels_db < levels_db.min() + NEARLY_AS_GOOD_DB][-1]
    poor_hz = tops_hz[tops_hz > good_hz]
    if not len(poor_hz) or np.ptp(levels_db) < SPEED_RISE_DB:
        return []
    if 2 * poor_hz[0] * speed_m_s / SOUND_SPEED_M_S * settings.decay_s < HARMLESS_SPREAD:
        return []
    offers = (f"to {top / 1000:.1f} kHz at {speed_m_s * good_hz / top:.2g} m/s" for top in np.unique(poor_hz[[0, -1]]))
    return [
        f"The speed of {speed_m_s:.2g} m/s limits the bandwidth. What holds to {good_hz / 1000:.1f} kHz now would hold "
        f"{', and '.join(offers)}, if the feed is as strong there."
    ]
