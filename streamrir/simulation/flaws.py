"""What befalls a real take, added to a simulated one."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq

from streamrir.dsp.resampling import inverse_ppm, on_other_clock
from streamrir.dsp.signals import TINY, Array
from streamrir.report.errors import InputError
from streamrir.settings import MAX_CLOCK_PPM

BANG_S, BANG_DECAY_HZ = 0.25, 25.0  # of its amplitude, by a factor of e
TALK_S = 0.7
PITCH_HZ = 140.0
GLIDE_HZ = 30.0
SYLLABLES_HZ = 4.0
RUMBLE_BAND_HZ, SWELL_HZ = (5.0, 40.0), 0.8
MUTED_FRACTION = 1e-3  # of the mic's amplitude, left as hiss


class Flaw(NamedTuple):
    kind: str
    start_s: float
    amount: float


class _Take(NamedTuple):
    mic: Array
    since_s: Array  # the time of each sample from the flaw's start
    samplerate: int
    noise: Array  # white, and as loud as the mic

    def lasting(self, seconds: float) -> Array:
        return (self.since_s >= 0) & (self.since_s < seconds)

    def plus(self, sound: Array, level_db: float) -> Array:
        """At a level above the mic's, for as long as it sounds."""
        rms = np.sqrt(sound @ sound / max(np.count_nonzero(sound), 1))
        return self.mic + sound * (self.noise.std() / (rms + TINY) * 10 ** (level_db / 20))


def _bang(take: _Take, level_db: float) -> Array:
    return take.plus(take.noise * take.lasting(BANG_S) * np.exp(-BANG_DECAY_HZ * np.abs(take.since_s)), level_db)


def _talker(take: _Take, level_db: float) -> Array:
    """A sawtooth whose pitch and level come and go with each syllable."""
    turns = 2 * np.pi * SYLLABLES_HZ * take.since_s
    cycles = np.cumsum(PITCH_HZ + GLIDE_HZ * np.sin(turns / 3)) / take.samplerate
    return take.plus((cycles % 1 - 0.5) * (1 - np.cos(turns)) * take.lasting(TALK_S), level_db)


def _rumble(take: _Take, level_db: float) -> Array:
    hertz = rfftfreq(len(take.mic), 1 / take.samplerate)
    low_hz, high_hz = RUMBLE_BAND_HZ
    rumble = irfft(rfft(take.noise) * ((low_hz < hertz) & (hertz < high_hz)), len(take.mic))
    return take.plus(rumble * (1.2 + np.sin(2 * np.pi * SWELL_HZ * take.since_s)) * take.lasting(np.inf), level_db)


def _clipping(take: _Take, level_db: float) -> Array:
    most = np.abs(take.mic).max() * 10 ** (-level_db / 20)
    return np.where(take.lasting(np.inf), take.mic.clip(-most, most), take.mic)


def _jump(take: _Take, samples: float) -> Array:
    """The recorder loses samples, or repeats them."""
    sources = np.arange(len(take.mic)) - round(samples) * take.lasting(np.inf)
    return np.where((sources >= 0) & (sources < len(sources)), take.mic.take(sources, mode="clip"), take.noise / 100)


class _Kind(NamedTuple):
    add: Callable[[_Take, float], Array]
    unit: str
    usual: float
    range: tuple[float, float]
    is_brief: bool = True  # if not, it lasts from the start unless it is given a time


KINDS = {
    "dropout": _Kind(lambda take, seconds: take.mic * ~take.lasting(seconds), "s", 0.05, (0, 600)),
    "mute": _Kind(
        lambda take, seconds: np.where(take.lasting(seconds), MUTED_FRACTION * take.noise, take.mic), "s", 0.4, (0, 600)
    ),
    "bang": _Kind(_bang, "dB", 20, (-60, 60)),
    "talker": _Kind(_talker, "dB", 0, (-60, 60)),
    "jump": _Kind(_jump, "samples", -256, (-1e6, 1e6)),
    "rumble": _Kind(_rumble, "dB", 10, (-60, 60), is_brief=False),
    "clipping": _Kind(_clipping, "dB", 6, (0, 60), is_brief=False),
    "distortion": _Kind(lambda take, _: take.mic, "%", 5, (0, 100), is_brief=False),  # it is the loudspeaker's
    "clock": _Kind(
        lambda take, ppm: on_other_clock(take.mic[:, None], inverse_ppm(ppm))[:, 0],
        "ppm",
        20,
        (-MAX_CLOCK_PPM, MAX_CLOCK_PPM),
        is_brief=False,
    ),
}


def parse_flaw(text: str, duration_s: float) -> Flaw:
    """From KIND[@SECONDS][=AMOUNT]."""
    number = r"([-+]?(?:\d+\.?\d*|\.\d+))"
    if not (match := re.fullmatch(rf"(\w+)(?:@{number})?(?:={number})?", text)) or match[1] not in KINDS:
        raise InputError(f"A flaw is KIND[@SECONDS][=AMOUNT], not {text!r}. The kinds are {', '.join(KINDS)}.")
    kind = KINDS[match[1]]
    flaw = Flaw(match[1], float(match[2] or kind.is_brief * duration_s / 2), float(match[3] or kind.usual))
    if not 0 <= flaw.start_s < duration_s or (flaw.kind == "clock" and flaw.start_s):
        raise InputError(f"The time of {text!r} must be in the take's {duration_s:.2f} s, and a clock has none.")
    if not kind.range[0] <= flaw.amount <= kind.range[1]:
        raise InputError(f"The amount of {text!r} must be from {kind.range[0]:g} to {kind.range[1]:g} {kind.unit}.")
    return flaw


def as_played(feed: Array, samplerate: int, flaws: Iterable[Flaw]) -> Array:
    """One loudspeaker's feed with any distortion: its square and its cube, less what of them is linear."""
    for flaw in (each for each in flaws if each.kind == "distortion"):
        unit = feed / (feed.std() + TINY)
        added = unit**2 - unit**3 / 3
        added -= added.mean() + unit * np.mean(added * unit)
        is_on = np.arange(len(feed)) >= flaw.start_s * samplerate
        feed = feed + added * is_on * (flaw.amount / 100 * feed.std() / (added.std() + TINY))
    return feed


def as_recorded(mic: Array, samplerate: int, flaws: Iterable[Flaw], seed: int = 0) -> Array:
    """One microphone's signal with the other flaws, in their order."""
    level = mic.std()
    random = np.random.default_rng([seed, len(KINDS)])  # not the feed's noise of the same seed
    for kind, start_s, amount in flaws:
        take = _Take(mic, np.arange(len(mic)) / samplerate - start_s, samplerate, random.normal(0, level, len(mic)))
        mic = KINDS[kind].add(take, amount)
    return mic


def recorded_samples(samples: Array, samplerate: int, flaws: Iterable[Flaw]) -> Array:
    """Where these samples of a flawless mic signal are in the recorded one."""
    for kind, start_s, amount in flaws:
        if kind == "clock":
            samples = samples * (1 + 1e-6 * amount)
        elif kind == "jump":
            start = start_s * samplerate
            samples = np.where(samples < start, samples, np.maximum(samples + amount, start))
    return np.round(samples).astype(int)
