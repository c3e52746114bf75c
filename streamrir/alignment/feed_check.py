"""What the feed lets one know of the RIRs, in words: it may repeat, sweep just once, or be alike on all channels."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy.fft import rfft

from streamrir.alignment.period import LONGEST_S, Period, seek_period
from streamrir.alignment.repeats import folded_share, speed_between
from streamrir.basics.history import History
from streamrir.basics.likeness import Likeness
from streamrir.basics.metrics import ratio_db
from streamrir.basics.settings import Settings
from streamrir.basics.signals import SOUND_SPEED_M_S, TINY, Array, Channels, Repeats
from streamrir.basics.spectra import fade, power

HOP_BLOCKS = 32
PERIODIC_SHARE = 0.5  # of the time in which a repeat could have been seen; a phrase that is played twice is no loop
SAME_PERIOD_S = 0.001
DECAY_LOOKS, LONGEST_JUDGED_S = 3, 1.5  # a room's decay stays as it is, and few outlast this
HARMFUL_FOLD = 1e-3  # of the energy
SPEED_LOOKS = 3  # the top speed is one that held for most of this many
SWEPT_FLOOR, FEWEST_SWEPT_BINS = 1e-4, 6  # of the loudest bin
BRIEF_SHARE, SHORTEST_SWEEP_S = 0.1, 0.2  # in a sweep each frequency lasts this share of it at most
LIKENESS_MEMORY = 0.998  # a block; 8 s
ALIKE = 0.05  # an eigenvalue of `Likeness`; the RIRs are then 10 dB less certain
HIDDEN = 0.01  # below it, whatever a method makes of that mix of the RIRs is its prior's doing

SWEPT_ONCE = (
    "The feed sweeps through each frequency only once, so no estimate but a still microphone's can hold them all. If "
    "it was still, use --method smooth --speed 0 with no lag. If not, play noise, or repeat the sweep."
)
TOO_ALIKE = (
    "The feed's channels are too alike to tell the loudspeakers' RIRs apart; only their joint echo is known. Play "
    "independent signals, or one loudspeaker at a time."
)


class FeedCheck:
    def __init__(self, settings: Settings, channels: Channels) -> None:
        self._settings, self._loudspeakers = settings, channels.loudspeakers
        frames = round(2 * LONGEST_S * settings.samplerate)
        self._feed, self._mic = History(frames, channels.loudspeakers), History(frames, 1)
        self._likeness = Likeness(channels.loudspeakers, settings.block, LIKENESS_MEMORY)
        self._moments = np.zeros((3, settings.block // 2 + 1))  # each frequency's energy, times 1, t and t²
        self._period: Period | None = None
        self.repeats: Repeats | None = None
        self.hidden_share = 0.0  # of the RIRs, by channels that are alike
        self._alike_s = self._sounding_s = self._periodic_s = self._top_speed_m_s = 0.0
        self._speeds_m_s: deque[float] = deque(maxlen=SPEED_LOOKS)
        self._folds: list[float] = []
        self._look: Iterator[None] = iter(())

    def hear(self, feed: Array, mic: Array) -> None:
        """Take a lined-up block, as (loudspeakers, block) and (block, mics)."""
        self._feed.append(feed.T)
        self._mic.append(mic[:, :1])
        self._likeness.hear(feed)
        if self._loudspeakers > 1:
            self.hidden_share = float(np.mean(1 / (1 + (self._likeness.eigenvalues / HIDDEN) ** 4)))
        if self._feed.end % (HOP_BLOCKS * len(mic)) == 0:
            self._look = self._look_at_hop(len(mic))
        next(self._look, None)

    def _look_at_hop(self, block: int) -> Iterator[None]:
        """A step in each block, as all at once would hold a live stream up."""
        rate, hop = self._settings.samplerate, HOP_BLOCKS * block
        if not (blocks := self._feed.read(self._feed.end - hop, self._feed.end).T).any():
            return
        self._sounding_s += hop / rate
        self._alike_s += hop / rate * (np.median(self._likeness.eigenvalues[:, 0]) < ALIKE)
        powers = power(rfft(blocks.reshape(-1, HOP_BLOCKS, block) * fade(block // 2, 0, block // 2))).sum(axis=0)
        times_s = np.arange(self._feed.end - hop, self._feed.end, block) / rate
        self._moments += times_s ** np.arange(3)[:, None] @ powers
        period = yield from seek_period(self._feed, rate)
        yield
        speed_m_s = self._hear_period(period, hop / rate) if period else None
        # The deep start of a slow sweep, or a held chord, can repeat for a moment.
        self.repeats = (
            Repeats(round(self._period.samples / self._loudspeakers), speed_m_s)
            if self._period and self.figures
            else None
        )

    @property
    def warnings(self) -> list[str]:
        found = [TOO_ALIKE] * bool(self._alike_s > self._sounding_s / 3)
        return (
            found
            + [SWEPT_ONCE] * (self._swept_once() and not self._settings.is_still)
            + [text for text, harms in self._limits() if harms]
        )

    @property
    def notes(self) -> list[str]:
        return [text for text, harms in self._limits() if not harms]

    @property
    def figures(self) -> dict[str, float]:
        """By their keys in run.json; none unless the feed repeats."""
        rate = self._settings.samplerate
        period_s = self._period.samples / rate if self._period else np.inf
        if self._periodic_s < max(PERIODIC_SHARE * (self._sounding_s - 2 * period_s), TINY):
            return {}
        speed_m_s = self._top_speed_m_s or float(np.median(self._speeds_m_s or [0]))
        top_hz = min(SOUND_SPEED_M_S / (2 * speed_m_s * period_s + TINY), rate / 2)
        return {
            "period_s": period_s,
            "period_speed_m_s": speed_m_s,
            "holds_to_hz": top_hz,
            "holds_to_s": period_s / self._loudspeakers,
        }

    def _hear_period(self, period: Period, seconds: float) -> float | None:
        rate = self._settings.samplerate
        if not self._period or abs(period.samples - self._period.samples) > SAME_PERIOD_S * rate:
            self._periodic_s, self._top_speed_m_s, self._folds = 0.0, 0.0, []
            self._speeds_m_s.clear()
        self._period, self._periodic_s, period_s = period, self._periodic_s + seconds, period.samples / rate
        takes_turns = round(period.samples / period.step) == self._loudspeakers
        steady = self._periodic_s > 2 * period_s and self._sounding_s > 4 * period_s + 1.5 * seconds
        if takes_turns and steady and period_s < LONGEST_JUDGED_S and len(self._folds) < DECAY_LOOKS:
            self._folds.append(folded_share(self._feed, self._mic, period))
        if self._sounding_s < 2 * period_s or (speed_m_s := speed_between(self._mic, period, rate)) is None:
            return None
        self._speeds_m_s.append(speed_m_s)
        if len(self._speeds_m_s) == SPEED_LOOKS:
            self._top_speed_m_s = max(self._top_speed_m_s, float(np.median(self._speeds_m_s)))
        return speed_m_s

    def _limits(self) -> list[tuple[str, bool]]:
        """What the period means for the result, and whether that does harm."""
        if not (figures := self.figures):
            return []
        period_s, speed_m_s, top_hz, length_s = figures.values()
        aliased = top_hz < self._settings.samplerate / 2
        folded = float(np.median(self._folds or [0]))
        too_short = folded > HARMFUL_FOLD or length_s < self._settings.taps / self._settings.samplerate
        text = f"The feed repeats every {period_s:.3g} s. The result holds for the first {length_s:.3g} s of the RIR"
        if aliased:
            text += f", and at about {speed_m_s:.2g} m/s only up to {float(f'{top_hz:.2g}'):.0f} Hz."
            text += " For more, move slower, shorten the period or play noise."
        else:
            pace = f"at about {speed_m_s:.2g} m/s" if speed_m_s else "with the microphone still"
            text += f", and {pace} at every frequency." if self._speeds_m_s else "."
        if folded > HARMFUL_FOLD:
            text += f" The room rings longer, and the rest folds back, at about {min(ratio_db(folded), 0):.0f} dB."
        return [(text + " Lengthen the period, or play noise." * too_short, aliased or too_short)]

    def _swept_once(self) -> bool:
        energies, firsts, seconds = self._moments[:, self._moments[0] > SWEPT_FLOOR * self._moments[0].max()]
        if len(energies) < FEWEST_SWEPT_BINS:
            return False
        times_s = firsts / energies
        whole_s = np.subtract(*np.percentile(times_s, [90, 10]))
        each_s = np.sqrt(np.median(np.maximum(seconds / energies - times_s**2, 0)))
        return bool(whole_s > SHORTEST_SWEEP_S and each_s < BRIEF_SHARE * whole_s)
