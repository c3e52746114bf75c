"""What the feed lets one know of the RIRs: it may repeat, sweep just once, or be alike on all channels."""

from collections import deque
from collections.abc import Iterator
from statistics import median

import numpy as np

from streamrir.dsp.channel_coherence import ChannelCoherence
from streamrir.dsp.history import History
from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array, Channels, Repeats
from streamrir.dsp.sweeps import SingleSweep
from streamrir.frontend.period import LONGEST_S, Period, seek_period
from streamrir.frontend.repeats import folded_fraction, speed_between
from streamrir.report.findings import ChannelsAlike, Finding, PeriodicFeed, SweptOnce
from streamrir.settings import Settings

HOP_BLOCKS = 32
KEEN_SEARCH_S = 2.0  # of sound; a feed that has shown no period by then is searched in every other hop only
PERIODIC_FRACTION = 0.5  # of the time in which a repeat could have been seen; a phrase that is played twice is no loop
SAME_PERIOD_S = 0.001
DECAY_LOOKS = 3  # a room's decay stays as it is, ...
LONGEST_JUDGED_S = 1.5  # ... and few outlast this
HARMFUL_FOLD = 1e-3  # of the energy
SPEED_LOOKS = 3  # the top speed is one that held for most of this many
COHERENCE_FORGETTING = 0.998  # a block; 8 s
ALIKE = 0.05  # an eigenvalue of `ChannelCoherence`; the RIRs are then 10 dB less certain
HIDDEN = 0.01  # below it, whatever a method makes of that mix of the RIRs is its prior's doing


class FeedCheck:
    def __init__(self, settings: Settings, channels: Channels) -> None:
        self._settings = settings
        self._loudspeakers = channels.loudspeakers
        frames = round(2 * LONGEST_S * settings.samplerate)
        self._feed, self._mic = History(frames, channels.loudspeakers), History(frames, 1)
        self._coherence = ChannelCoherence(channels.loudspeakers, settings.block, COHERENCE_FORGETTING)
        self._single_sweep = SingleSweep(settings.block, settings.samplerate)
        self._period: Period | None = None
        self.repeats: Repeats | None = None
        self.hidden_fraction = 0.0  # of the RIRs, by channels that are alike
        self._blocks = self._alike_blocks = 0  # in which the feed played
        self._sounding_s = self._periodic_s = self._top_speed_m_s = 0.0
        self._speeds_m_s: deque[float] = deque(maxlen=SPEED_LOOKS)
        self._folds: list[float] = []
        self._look: Iterator[None] = iter(())

    def update(self, feed: Array, mic: Array) -> None:
        """Take a lined-up block, as (loudspeakers, block) and (block, mics)."""
        self._feed.append(feed.T)
        self._mic.append(mic[:, :1])
        self.compare_channels(feed)
        if self._feed.end % (HOP_BLOCKS * len(mic)) == 0:
            self._look = self._look_at_hop(len(mic))
        next(self._look, None)

    def compare_channels(self, feed: Array) -> None:
        """The part of `update` that matters even where only the echo is wanted."""
        if self._loudspeakers > 1 and feed.any():
            self._coherence.update(feed)
            self.hidden_fraction = float(np.mean(1 / (1 + (self._coherence.eigenvalues / HIDDEN) ** 4)))
            self._blocks += 1
            if self._blocks % HOP_BLOCKS == 0:
                self._alike_blocks += HOP_BLOCKS * bool(np.median(self._coherence.eigenvalues[:, 0]) < ALIKE)

    def _look_at_hop(self, block: int) -> Iterator[None]:
        """A step in each block, as all at once would hold a live stream up."""
        rate = self._settings.samplerate
        hop = HOP_BLOCKS * block
        if not (blocks := self._feed.read(self._feed.end - hop, self._feed.end).T).any():
            return
        self._sounding_s += hop / rate
        self._single_sweep.update(blocks, self._feed.end - hop)
        if not self._period and self._sounding_s > KEEN_SEARCH_S and self._feed.end % (2 * hop):
            return
        period = yield from seek_period(self._feed, rate)
        yield
        speed_m_s = self._take_period(period, hop / rate) if period else None
        # The deep start of a slow sweep, or a held chord, can repeat for a moment.
        self.repeats = None
        if self._period and self.figures:
            self.repeats = Repeats(round(self._period.samples / self._loudspeakers), speed_m_s)

    @property
    def folded_fraction(self) -> float:
        """Of the response's energy, if the room outlasts the feed's period by enough to do harm."""
        folded = median(self._folds) if self._folds and self.figures else 0.0
        return folded if folded > HARMFUL_FOLD else 0.0

    @property
    def findings(self) -> list[Finding]:
        found: list[Finding] = [ChannelsAlike()] if self._alike_blocks > self._blocks / 3 else []
        if self._single_sweep.is_found and not self._settings.is_still:
            found.append(SweptOnce())
        return found + self._limits()

    @property
    def figures(self) -> dict[str, float]:
        """By their keys in run.json; none unless the feed repeats."""
        rate = self._settings.samplerate
        period_s = self._period.samples / rate if self._period else np.inf
        if self._periodic_s < max(PERIODIC_FRACTION * (self._sounding_s - 2 * period_s), TINY):
            return {}
        speed_m_s = self._top_speed_m_s or float(np.median(self._speeds_m_s or [0]))
        top_hz = min(SOUND_SPEED_M_S / (2 * speed_m_s * period_s + TINY), rate / 2)
        return {
            "period_s": period_s,
            "period_speed_m_s": speed_m_s,
            "holds_to_hz": top_hz,
            "holds_to_s": period_s / self._loudspeakers,
        }

    def _take_period(self, period: Period, seconds: float) -> float | None:
        rate = self._settings.samplerate
        if not self._period or abs(period.samples - self._period.samples) > SAME_PERIOD_S * rate:
            self._periodic_s = 0.0
            self._top_speed_m_s = 0.0
            self._folds = []
            self._speeds_m_s.clear()
        self._period = period
        self._periodic_s = self._periodic_s + seconds
        period_s = period.samples / rate
        takes_turns = round(period.samples / period.step) == self._loudspeakers
        steady = self._periodic_s > 2 * period_s and self._sounding_s > 4 * period_s + 1.5 * seconds
        if takes_turns and steady and period_s < LONGEST_JUDGED_S and len(self._folds) < DECAY_LOOKS:
            self._folds.append(folded_fraction(self._feed, self._mic, period))
        if self._sounding_s < 2 * period_s or (speed_m_s := speed_between(self._mic, period, rate)) is None:
            return None
        self._speeds_m_s.append(speed_m_s)
        if len(self._speeds_m_s) == SPEED_LOOKS:
            self._top_speed_m_s = max(self._top_speed_m_s, float(np.median(self._speeds_m_s)))
        return speed_m_s

    def _limits(self) -> list[Finding]:
        """What the period means for the result."""
        if not (figures := self.figures):
            return []
        period_s, speed_m_s, top_hz, length_s = figures.values()
        rate = self._settings.samplerate
        limits = PeriodicFeed(
            period_s,
            speed_m_s if self._speeds_m_s else None,
            length_s,
            aliased_above_hz=top_hz if top_hz < rate / 2 else None,
            folded_fraction=self.folded_fraction or None,
            is_too_short=self.folded_fraction > 0 or length_s < self._settings.taps / rate,
        )
        return [limits]
