"""What each flaw of a real take costs, how honest the uncertainty stays, and what is listed, as a Markdown table.

python apps/benchmark/flawed_takes.py [--speed M/S] [--samplerate HZ] [--seed N] [FLAWS ...]

FLAWS are as for `streamrir simulate --flaw`, joined by commas if they befall one take.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from streamrir import misalignment_db, replay
from streamrir.runs.reader import Run
from streamrir.simulation import Room, straight_path, white_noise
from streamrir.simulation.flaws import (  # internal, as `simulate`'s
    Flaw,
    as_played,
    as_recorded,
    parse_flaw,
    recorded_samples,
)

FLAWS = (
    "none",
    "dropout@2.5=0.05",
    "dropout@2.5=0.3",
    "mute@2.5",
    "bang@2.5",
    "talker@2.5",
    "rumble",
    "clipping",
    "distortion",
    "jump@2.5",
    "clock=100",
    "clock=-40,bang@2,dropout@3",
)
REST_S, MOVE_S, LATENCY_S, TAPS_S, SNR_DB = 1.0, 3.0, 0.06, 0.032, 40
LOWEST_HZ, HIGHEST_FRACTION = 50, 0.45  # of what is scored; the second is of the sample rate
QUARTER_SECOND = 16  # snapshots


def in_band(rirs: np.ndarray, samplerate: int) -> np.ndarray:
    """The simulated loudspeaker plays from 0 Hz to the Nyquist frequency, as no real one does."""
    spectra, hertz = np.fft.rfft(rirs, 2 * rirs.shape[1]), np.fft.rfftfreq(2 * rirs.shape[1], 1 / samplerate)
    return np.fft.irfft(spectra * ((hertz > LOWEST_HZ) & (hertz < HIGHEST_FRACTION * samplerate)))


class Take(NamedTuple):
    room: Room
    path: np.ndarray
    flaws: list[Flaw]
    seed: int

    @property
    def latency(self) -> int:
        return round(LATENCY_S * self.room.samplerate)

    def record(self, folder: Path) -> tuple[Path, Path]:
        rate, feed = self.room.samplerate, white_noise(len(self.path), 0.1, self.seed)
        mic = np.pad(self.room.record(as_played(feed, rate, self.flaws), self.path), (self.latency, 0))
        mic += white_noise(len(mic), mic.std() * 10 ** (-SNR_DB / 20), self.seed + 1)
        soundfile.write(folder / "feed.wav", feed, rate, "FLOAT")
        soundfile.write(folder / "mic.wav", as_recorded(mic, rate, self.flaws, self.seed)[: len(feed)], rate, "FLOAT")
        return folder / "feed.wav", folder / "mic.wav"

    def scores_db(self, run: Run) -> tuple[float, float]:
        """The mean misalignment, and the most by which a quarter second is claimed to be better than it is."""
        rate, taps, flawless = self.room.samplerate, run.rirs.shape[-1], self.latency + np.arange(len(self.path))
        recorded = recorded_samples(flawless, rate, self.flaws)
        lags = recorded_samples(flawless, rate, [each for each in self.flaws if each.kind == "jump"]) - flawless
        scored, errors = np.flatnonzero((run.samples > recorded[0]) & (run.samples <= recorded[-1])), []
        for at, moment in zip(scored, np.searchsorted(recorded, run.samples[scored]), strict=True):
            truth = np.pad(self.room.rir(self.path[moment], 2 * taps), rate)
            first = rate + run.delays_samples[at] - self.latency - lags[moment]
            errors.append(
                misalignment_db(*in_band(np.array([run.rirs[at, 0], truth[first : first + taps] + 1e-12]), rate))
            )
        hopes = np.convolve(errors - run.uncertainty_db[scored, 0], np.ones(QUARTER_SECOND) / QUARTER_SECOND, "valid")
        return float(np.mean(errors)), float(hopes.max())


def row(take: Take) -> list[str]:
    rate, cells = take.room.samplerate, []
    with tempfile.TemporaryDirectory() as name:
        files = take.record(Path(name))
        for lag_s in (0.4, None):
            out, taps = Path(name) / f"lag-{lag_s}", round(TAPS_S * rate)
            run = replay(*files, out, method="smooth", lag_s=lag_s, samplerate=rate, taps=taps, clock_ppm="auto")
            cells += [f"{each:.1f}".replace("-", "−") for each in take.scores_db(run)]
    listed = [f"{each.kind} at {each.start_s:.2f} s" for each in run.events]
    listed += [f"{ppm:.1f} ppm".replace("-", "−")] if (ppm := run.info["clock_ppm"]) else []
    return [*cells, ", ".join(listed)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("flaws", nargs="*", metavar="FLAWS", default=FLAWS)
    parser.add_argument("--speed", type=float, default=0.15, metavar="M/S")
    parser.add_argument("--samplerate", type=int, default=16000, metavar="HZ")
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    arguments = parser.parse_args()
    rate = arguments.samplerate
    try:
        room = Room((5, 6, 3), (1.05, 4.0, 1.5), 12, 0.82, rate)
        move = straight_path((2.1, 2.0, 1.3), (4.5, 3.6, 1.6), arguments.speed, rate)[: round(MOVE_S * rate)]
        path = np.pad(move, ((round(REST_S * rate), 0), (0, 0)), "edge")
        takes = {
            text: [parse_flaw(each, len(path) / rate) for each in text.split(",") if each != "none"]
            for text in arguments.flaws
        }
    except ValueError as error:
        parser.error(str(error))
    print("| Flaws | With a lag | Overclaim with a lag | Offline | Overclaim offline | Listed |\n" + "| --- " * 6 + "|")
    for text, flaws in takes.items():
        print(f"| `{text}` | " + " | ".join(row(Take(room, path, flaws, arguments.seed))) + " |", flush=True)


if __name__ == "__main__":
    main()
