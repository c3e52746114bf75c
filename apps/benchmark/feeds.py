"""Which signal to play: the misalignment of smoothing with a lag in a simulated reverberant room, as a Markdown table.

python apps/benchmark/feeds.py [--seconds 4]
"""

import argparse

import numpy as np

from streamrir import RIRStream, misalignment_db
from streamrir.live.sources import SIGNALS, generator  # internal: exactly what `live` plays
from streamrir.simulation import Room, straight_path
from streamrir.streaming.stream import track_whole

RATE, TAPS = 16000, 512
ROOM = Room(order=8, reflection=0.85)
SPEEDS_M_S = (0.02, 0.1, 0.3)
NOISES = {"white, 40 dB": ("white", 40), "pink, 10 dB": ("pink", 10)}  # below the echo of white noise


def rows(speed_m_s: float, frames: int) -> dict[str, list[float]]:
    path = straight_path((1.94, 3.1, 1.09), (3.2, 4.3, 1.6), speed_m_s)[:frames]
    feeds = [generator(signal, RATE, 1, seed=0)(len(path))[:, 0] for signal in SIGNALS]
    echoes = [ROOM.record(feed, path) for feed in feeds]
    found: dict[str, list[float]] = {name: [] for name in NOISES}
    for name, (colour, snr_db) in NOISES.items():
        noise = generator(colour, RATE, 1, seed=1)(len(path))[:, 0] * echoes[0].std() * 10 ** (-snr_db / 20)
        for feed, echo in zip(feeds, echoes, strict=True):
            samples, rirs = track_whole(RIRStream(RATE, TAPS, method="smooth"), feed, echo + noise)
            scored = slice(len(samples) // 2, None, 4)
            truths = [ROOM.rir(position, TAPS) for position in path[samples[scored]]]
            found[name].append(float(np.mean(misalignment_db(rirs[scored], truths))))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=4)
    frames = round(parser.parse_args().seconds * RATE)
    print("| Speed | Noise, and SNR | " + " | ".join(SIGNALS) + " |\n" + "| --- " * (2 + len(SIGNALS)) + "|")
    for speed_m_s in SPEEDS_M_S:
        for name, errors in rows(speed_m_s, frames).items():
            print(f"| {speed_m_s} m/s | {name} | " + " | ".join(f"{each:.1f}" for each in errors) + " |", flush=True)
