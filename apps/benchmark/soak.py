"""Stream a long, eventful recording through the tracker and the canceller, and check that nothing wears out.

python apps/benchmark/soak.py [--minutes 60] [--cycle SECONDS] [--method adaptive|smooth]

Every cycle has motion, a rest, digital silence, a nearly silent feed and a talker, with new noise each
time. The canceller's mic also runs on a clock that is 100 ppm slow. Exits 1 on a fault.
"""

import argparse
import gc
import resource
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from voices import babble

from streamrir import EchoCanceller, RIRStream, misalignment_db
from streamrir.simulation import Room, white_noise

RATE, TAPS, CALL = 16000, 384, 480
DRIFT = 1e-4
ROOM = Room(order=2, reflection=0.7)
MOST_LOSS_DB = 1.5  # the noise differs from cycle to cycle
MOST_GROWTH_MB = 20


class Cycle(NamedTuple):
    misalignment_db: float
    echo_removed_db: float
    finite: bool
    peak_mb: float


def drifting(recent: np.ndarray, frames: int, first: int) -> np.ndarray:
    """The last `frames` of `recent`, which start at sample `first`, later and later as a slow clock hears them."""
    places = len(recent) - frames + np.arange(frames) - 100 - DRIFT * (first + np.arange(frames))
    whole, out = np.floor(places).astype(int), np.zeros(frames)
    for offset in range(-15, 17):
        lag = whole + offset - places
        out += recent[whole + offset] * np.sinc(lag) * np.cos(np.pi * lag / 32) ** 2
    return out


def soak(cycles: int, cycle_s: float, method: str = "adaptive") -> Iterator[Cycle]:
    frames = int(cycle_s * RATE) // CALL * CALL
    share = np.arange(frames) / frames

    def during(start: float, stop: float) -> np.ndarray:
        return (share >= start) & (share < stop)

    moving_s = np.cumsum(~during(0.3, 0.45)) / RATE
    angle = 2 * np.pi * max(1, round(moving_s[-1] / 8)) * moving_s / moving_s[-1]
    path = np.array([2.3, 3.4, 1.3]) + 0.15 * np.column_stack([np.cos(angle), np.sin(angle), 0.3 * np.sin(2 * angle)])
    gain = np.where(during(0.5, 0.6), 0, np.where(during(0.6, 0.65), 1e-4, 1))
    scored = (gain == 1) & (share > 0.15) & ~during(0.65, 0.7)  # not the cold start, nor the first recovery

    stream, canceller = RIRStream(RATE, TAPS, method=method), EchoCanceller(RATE)
    reader, recent = stream.estimates.reader(), np.zeros(int(DRIFT * cycles * frames) + 200)
    for number in range(cycles):
        feed = gain * white_noise(frames, seed=2 * number)
        echo = ROOM.record(feed, path) + white_noise(frames, 1e-4, seed=2 * number + 1)
        near = 0.2 * babble(frames, seed=number) * during(0.75, 0.9)
        late_echo = drifting(np.r_[recent, echo], frames, number * frames)
        recent = np.r_[recent, echo][-len(recent) :]

        errors, clean, finite = [], [], True
        for start in range(0, frames, CALL):
            call = slice(start, start + CALL)
            residual = stream.process(feed[call], (echo[call] + near[call]))
            clean.append(canceller.process(feed[call], late_echo[call] + near[call]))
            finite &= bool(np.isfinite(residual).all() and np.isfinite(clean[-1]).all())
            for estimate in reader.read():
                finite &= bool(np.isfinite([estimate.rir, estimate.delay_rate]).all())
                if scored[at := estimate.sample % frames]:
                    errors.append(misalignment_db(estimate.rir[0], ROOM.rir(path[at], TAPS)))
        left = np.roll(np.concatenate(clean), -canceller.latency) - near
        kept = scored & (np.arange(frames) < frames - canceller.latency)
        removed_db = 10 * np.log10(np.sum(late_echo[kept] ** 2) / np.sum(left[kept] ** 2))
        gc.collect()
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        yield Cycle(float(np.mean(errors)), float(removed_db), finite, peak_mb)


def faults(cycles: list[Cycle]) -> list[str]:
    first, last = cycles[0], cycles[-1]
    checks = {
        "a value was not finite": not all(cycle.finite for cycle in cycles),
        "the tracker got worse": last.misalignment_db > first.misalignment_db + MOST_LOSS_DB,
        "the canceller got worse": last.echo_removed_db < first.echo_removed_db - MOST_LOSS_DB,
        "memory grew": last.peak_mb > cycles[1].peak_mb + MOST_GROWTH_MB,
    }
    return [fault for fault, found in checks.items() if found]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--cycle", type=float, default=60)
    parser.add_argument("--method", default="adaptive")
    arguments = parser.parse_args()
    cycles = []
    print("Cycle  Misalignment  Echo removed  Peak memory")
    for cycle in soak(max(2, round(60 * arguments.minutes / arguments.cycle)), arguments.cycle, arguments.method):
        cycles.append(cycle)
        print(f"{len(cycles):5}  {cycle[0]:9.1f} dB  {cycle[1]:9.1f} dB  {cycle.peak_mb:8.0f} MB", flush=True)
    print("; ".join(found) if (found := faults(cycles)) else "No faults.")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
