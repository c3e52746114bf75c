"""How far each octave of a run's RIRs can be trusted, and what would widen that."""

from typing import Any

import numpy as np
from scipy.fft import next_fast_len, rfft

from streamrir.dsp.history import History
from streamrir.dsp.octaves import AUDIBLE_HZ, USABLE_DB, USABLE_FRACTION, by_octave, edges_hz, longest_span
from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array, ratio_db
from streamrir.dsp.spectra import fade, power
from streamrir.settings import Settings
from streamrir.streaming.outcome import Outcome

COARSEST_HZ = 16  # of the RIRs' spectra
FRAME_BLOCKS = 4  # for the signals' spectra
SOUND_FORGETTING = 0.85  # a frame; about 0.4 s
LEVELS_DB = np.linspace(-100, 0, 501)  # that are counted apart
WORST_ODDS = 10.0  # of unpredicted to predicted sound, beyond which they say nothing more
UNUSED_EXPONENT = 0.3  # of a band's excess of feed, which a covariance in short tiles cannot make full use of
# The speed is the limit when the error rises by this much with frequency, as it does not under white noise, ...
SPEED_RISE_DB, NEARLY_AS_GOOD_DB = 12.0, 6.0
HARMLESS_SPREAD = 0.3  # ... and the Doppler spread, 2 f v / c, times the reverberation time is more than this.


class OctaveMeter:
    """The uncertainty of each snapshot by octave.

    A method that knows only its total error has that spread over frequency as its errors of prediction are.
    """

    def __init__(self, settings: Settings, mics: int) -> None:
        self._samplerate = settings.samplerate
        self._frame = FRAME_BLOCKS * settings.block
        self._size = 2 * next_fast_len(max(settings.taps, settings.samplerate // COARSEST_HZ) // 2 + 1, real=True)
        self._widths = np.diff(edges_hz(settings.samplerate)) / (settings.samplerate / 2)
        self._sounds = History(self._frame, 3, mics)
        self._blocks = 0
        self._sound_powers = np.zeros((3, mics, self._frame // 2 + 1))  # of the feed, the mic and the residual
        self._odds: Array = np.ones((mics, len(self._widths)))  # of unpredicted to predicted sound
        self._counts = np.zeros((mics, len(self._widths), len(LEVELS_DB)))  # each snapshot's, by its loudness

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
        step = outcome.step
        levels = by_octave(power(rfft(step.rirs, self._size)).sum(axis=1), self._samplerate)
        if step.error_spectra is None:
            self._follow_odds(outcome)
            errors = (levels + TINY) * self._odds
            errors *= (step.error_energy / (errors @ self._widths))[:, None]
        else:
            errors = by_octave(step.error_spectra, self._samplerate)
        found_db = ratio_db(np.maximum((errors + TINY) / (levels + errors + TINY), outcome.hidden_fraction))
        places = np.searchsorted(LEVELS_DB[:-1], found_db)
        self._counts[*np.indices(places.shape), places] += outcome.mic.std(axis=0, dtype=float)[:, None] + TINY
        return found_db

    def _follow_odds(self, outcome: Outcome) -> None:
        block = outcome.block
        feed = block.recent_feed(len(block.mic)).sum(axis=0)[: block.valid, None]
        self._sounds.append(np.stack(np.broadcast_arrays(feed, outcome.mic, outcome.residual), axis=1))
        self._blocks += 1
        if self._blocks % FRAME_BLOCKS:
            return
        frames = self._sounds.read(self._sounds.end - self._frame, self._sounds.end).transpose(1, 2, 0)
        spectra = rfft(frames * fade(self._frame // 2, 0, self._frame // 2))
        self._sound_powers = SOUND_FORGETTING * self._sound_powers + power(spectra)
        feed_bins, _, residual_bins = self._sound_powers + TINY
        feeds, mics, residuals = by_octave(self._sound_powers, self._samplerate) + TINY
        odds = residuals / np.maximum(mics - residuals, residuals / WORST_ODDS)
        # The loud bins of an octave would hide a part of it that the feed leaves out.
        unevenness = by_octave(residual_bins / feed_bins, self._samplerate) * feeds / residuals
        loudness = np.maximum(feeds / np.median(feed_bins[0]), 1)
        self._odds = np.minimum(odds * unevenness * loudness**UNUSED_EXPONENT, WORST_ODDS)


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
