"""Ordinary takes, each drawn from a seed, on the project's own simulator.

A seed gives a rate, a room with its loudspeakers and microphones, a feed, a move or none, and up to two flaws.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import butter, chirp, fftconvolve, firwin2, max_len_seq, resample_poly, sosfilt
from scipy.signal.windows import tukey
from voices import babble

from streamrir.live.sources import generator
from streamrir.simulation import Room
from streamrir.simulation.flaws import Flaw, as_recorded

METHODS: dict[str, dict] = {
    "adaptive": {},
    "lag": {"method": "smooth", "lag_s": 0.4},
    "offline": {"method": "smooth"},
    "still": {"method": "smooth", "speed_m_s": 0},
}
BRIEF_FLAWS = {"dropout": (0.02, 0.3), "mute": (0.1, 0.4), "bang": (5, 25), "talker": (-10, 5)}
HEARD_FLAWS = ("bang", "talker", "rumble")  # these come first, so that a dropout silences them too
TAIL_S = 0.4  # that is recorded after the feed has ended


@dataclass(frozen=True)
class Take:
    words: str  # what was drawn
    options: dict  # for `replay`
    feed: np.ndarray  # (frames, loudspeakers)
    mic: np.ndarray  # (frames, mics)
    rooms: list[Room]  # one for each loudspeaker
    paths_m: np.ndarray  # (mics, frames, 3), on the feed's clock
    colour: np.ndarray  # the loudspeakers' own response, with the recorder's gain
    latency: int  # negative if the recorder started late
    flaws: list[Flaw]

    @property
    def samplerate(self) -> int:
        return self.rooms[0].samplerate

    def rirs(self, sample: int, taps: int) -> np.ndarray:
        """(mics, loudspeakers, taps) at a sample of the feed, with no latency."""
        rirs = [[room.rir(path_m[sample], taps) for room in self.rooms] for path_m in self.paths_m]
        return fftconvolve(rirs, self.colour[None, None], axes=2)[..., :taps]


def draw(seed: int, method: str | None = None) -> Take:
    """Without a method, the seeds take them in turn."""
    random = np.random.default_rng(seed)
    method = method or list(METHODS)[seed % len(METHODS)]
    is_still = method == "still" or random.random() < 0.25
    rate = int(random.choice([8000, 16000, 44100, 48000] if method == "still" else [8000, 16000, 16000, 24000]))
    mics, loudspeakers = (int(random.choice([1, most], p=[0.8, 0.2])) for most in (3, 2))
    kind = pick(random, white=3, pink=3, speech=2, sweeps=1, mls=is_still, sweep=8 * (method == "still"))
    frames = round(random.uniform(3, 6) * rate)
    speed_m_s = 0 if is_still else np.exp(random.uniform(*np.log([0.01, 0.04] if kind == "sweeps" else [0.03, 0.5])))

    feed = drawn_feed(random, kind, frames, rate, loudspeakers)
    colour, colour_words = drawn_colour(random, rate)
    rooms = drawn_rooms(random, rate, loudspeakers, order=12 if is_still else int(random.integers(3, 7)))
    paths_m = _paths(random, rooms[0], mics, frames + round(TAIL_S * rate), speed_m_s)
    played = fftconvolve(np.pad(feed, ((0, round(TAIL_S * rate)), (0, 0))), colour[:, None], axes=0)
    echo = np.transpose([_heard(rooms, played, path_m) for path_m in paths_m])

    latency = round(rate * (random.uniform(0.005, 0.8) if kind in ("sweeps", "mls") else random.uniform(-0.3, 1.5)))
    snr_db = random.uniform(15, 55)
    mic = np.pad(echo, ((max(latency, 0), 0), (0, 0)))[max(-latency, 0) :]
    mic += echo.std() * 10 ** (-snr_db / 20) * generator(pick(random, white=2, pink=1), rate, mics, seed=seed)(len(mic))
    flaws = drawn_flaws(random, (latency + frames * np.array([0.45, 0.8])) / rate, rate, kind == "sweep")
    mic = np.transpose([as_recorded(own, rate, flaws, seed + at) for at, own in enumerate(mic.T)])
    gain = 10 ** random.uniform(-2, -0.1) / np.abs(mic).max()

    length_s = float(random.choice([0.016, 0.032] + [0.1, 0.25] * (method in ("offline", "still"))))
    words = [f"{method}, {kind} at {rate} Hz, {speed_m_s:.2f} m/s, {length_s} s, SNR {snr_db:.0f} dB", *colour_words]
    words += [f"{mics} mics"] * (mics > 1) + [f"{loudspeakers} loudspeakers"] * (loudspeakers > 1)
    words += ["a late recorder"] * (latency < 0) + [f"{each.kind} {each.amount:.3g}" for each in flaws]
    options = {**METHODS[method], "samplerate": rate, "length_s": length_s}
    return Take(", ".join(words), options, feed, gain * mic, rooms, paths_m, gain * colour, latency, flaws)


def pick(random: np.random.Generator, **weights: float) -> str:
    return str(random.choice(list(weights), p=np.array(list(weights.values())) / sum(weights.values())))


def drawn_feed(random: np.random.Generator, kind: str, frames: int, rate: int, loudspeakers: int) -> np.ndarray:
    seed = int(random.integers(1000))
    if kind in ("white", "pink"):
        return 0.1 * generator(kind, rate, loudspeakers, seed=seed)(frames)
    if kind == "sweeps":
        return 0.1 * generator("sweep", rate, loudspeakers, loudspeakers * random.uniform(0.3, 0.6))(frames)
    if kind == "speech":
        voices = [babble(frames * 16000 // rate + 1, seed=seed + each) for each in range(loudspeakers)]
        return resample_poly(np.transpose(voices), rate, 16000)[:frames]
    if kind == "mls":
        period = 0.2 * max_len_seq(int(np.log2(rate * loudspeakers)))[0] - 0.1
        shifted = [np.roll(period, each * len(period) // loudspeakers) for each in range(loudspeakers)]
        return np.transpose([np.resize(each, frames) for each in shifted])
    times_s = np.arange(frames // loudspeakers) / rate
    top_hz = min(random.choice([20000, 0.45 * rate, 0.5 * rate]), 0.5 * rate)
    shape = pick(random, logarithmic=4, linear=1)
    sweep = chirp(times_s, random.choice([10, 20, 80]), times_s[-1], top_hz, shape, phi=-90)
    in_turn = np.kron(np.eye(loudspeakers), 0.3 * sweep * tukey(len(sweep), random.choice([0, 0.01, 0.05]))).T
    return np.pad(in_turn, ((0, frames - len(in_turn)), (0, 0)))


def drawn_colour(random: np.random.Generator, rate: int) -> tuple[np.ndarray, list[str]]:
    """A woofer's roll-off and a converter's, in either polarity, and now and then an equaliser that rings early."""
    band_hz = random.uniform(35, 200), random.uniform(0.38, 0.47) * rate
    colour = random.choice([-1, 1]) * sosfilt(
        butter(2, band_hz, "band", fs=rate, output="sos"), np.eye(1, rate // 16)[0]
    )
    if random.random() > 0.12:
        return colour, []
    hertz = np.linspace(0, rate / 2, 4097)
    peaks = zip(random.uniform(-9, 6, 4), random.uniform(100, 900, 4), strict=True)
    gains_db = sum(gain_db / (1 + (8 * (hertz / centre_hz - 1)) ** 2) for gain_db, centre_hz in peaks)
    equaliser = firwin2(round(random.uniform(0.02, 0.07) * rate) | 1, hertz, 10 ** (gains_db / 20), fs=rate)
    return np.convolve(colour, equaliser), ["a linear-phase equaliser"]


def drawn_rooms(random: np.random.Generator, rate: int, loudspeakers: int, order: int) -> list[Room]:
    size_m = random.uniform([4.5, 4, 2.5], [8, 6, 3.5])
    reflection = random.uniform(0.55, 0.88)
    sources_m = size_m * random.uniform([0.08, 0.25, 0.3], [0.22, 0.75, 0.6], (loudspeakers, 3))
    return [Room(size_m.tolist(), each.tolist(), order, reflection, rate) for each in sources_m]


def _paths(random: np.random.Generator, room: Room, mics: int, frames: int, speed_m_s: float) -> np.ndarray:
    """An array that goes round a level arc, perhaps after a rest."""
    times_s = np.arange(frames) / room.samplerate
    speeds_m_s = speed_m_s * np.clip((times_s - random.choice([-1, 1.2])) / 0.3, 0, 1)
    radius_m = random.uniform(0.2, 0.8)
    angles = random.uniform(0, 2 * np.pi) + np.cumsum(speeds_m_s) / room.samplerate / radius_m
    centre_m = room.size_m * random.uniform([0.55, 0.4, 0.35], [0.7, 0.6, 0.55])
    path_m = centre_m + radius_m * np.c_[np.cos(angles), np.sin(angles), np.zeros(frames)]
    return path_m + random.uniform(-0.1, 0.1, (mics, 1, 3))


def _heard(rooms: list[Room], played: np.ndarray, path_m: np.ndarray) -> np.ndarray:
    pairs = zip(rooms, played[: len(path_m)].T, strict=True)
    if np.ptp(path_m, axis=0).any():
        return np.sum([room.record(own, path_m) for room, own in pairs], axis=0)
    sounds = [fftconvolve(own, room.rir(path_m[0], room.samplerate // 2)) for room, own in pairs]
    return np.sum(sounds, axis=0)[: len(path_m)]


def drawn_flaws(random: np.random.Generator, span_s: np.ndarray, rate: int, is_one_sweep: bool) -> list[Flaw]:
    """One sweep cannot show a mute, a jump or a clock, as the manual says, so it gets none of those."""
    flaws = [Flaw(kind, random.uniform(*span_s), random.uniform(*each)) for kind, each in BRIEF_FLAWS.items()]
    flaws += [
        Flaw("rumble", 0, random.uniform(0, 15)),
        Flaw("jump", random.uniform(*span_s), round(random.choice([-1, 1]) * random.uniform(0.005, 0.1) * rate)),
        Flaw("clock", 0, random.uniform(-150, 150)),
    ]
    flaws = [each for each in flaws if not (is_one_sweep and each.kind in ("mute", "jump", "clock"))]
    chosen = random.choice(len(flaws), random.choice(3, p=[0.45, 0.35, 0.2]), replace=False)
    return sorted((flaws[each] for each in sorted(chosen)), key=lambda flaw: flaw.kind not in HEARD_FLAWS)
