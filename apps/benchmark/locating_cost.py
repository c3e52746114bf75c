"""The processor time and the memory of `streamrir locate`, for a wave and for one ten times as long.

python apps/benchmark/locating_cost.py [--seconds 20]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from scan_honesty import Axes

from streamrir.simulation import Room, white_noise
from streamrir.simulation.scans import scan_path

RATE, SPEED_M_S = 16000, 0.3
ROOM = Room((5, 6, 3), (1.05, 4, 1.2), order=5, reflection=0.8)
BOX_M = np.array([[2.6, 1.8, 1.1], [3.3, 2.4, 1.6]])


def row(seconds: float, folder: Path) -> str:
    path_m = scan_path("wave", BOX_M, seconds * SPEED_M_S / np.linalg.norm(BOX_M[1] - BOX_M[0]), SPEED_M_S, RATE)[0]
    feed = white_noise(len(path_m))
    echo = ROOM.record(feed, path_m)
    soundfile.write(folder / "feed.wav", feed, RATE, "FLOAT")
    soundfile.write(folder / "mic.wav", echo + white_noise(len(echo), 0.03 * echo.std(), seed=1), RATE, "FLOAT")
    # Through a fresh process, as a child of this one would begin with its memory as the peak.
    command = [sys.executable, __file__, "--watch", str(folder)]
    processor_s, kilobytes = map(float, subprocess.check_output(command).split()[-2:])
    rows = np.loadtxt(folder / "route.csv", delimiter=",", skiprows=1)
    true_m = path_m.take((rows[:, 0] * RATE).astype(int), axis=0, mode="clip")
    misses_m = Axes.of(rows[:, 1:4], true_m, False, np.ones(len(rows))).to_truth(rows[:, 1:4]) - true_m
    error_mm = 1000 * np.linalg.norm(misses_m) / np.sqrt(len(rows))
    duration_s = len(feed) / RATE
    return f"| {duration_s:.0f} s | {processor_s / duration_s:.2f} s | {kilobytes / 1000:.0f} MB | {error_mm:.1f} mm |"


def watch(folder: str) -> None:
    """Prints the command's processor time, start-up included, and its peak memory."""
    command = [sys.executable, "-m", "streamrir", "locate", "feed.wav", "mic.wav", "-o", "route.csv", "--force"]
    usage = os.wait4(subprocess.Popen(command, cwd=folder).pid, 0)[2]
    print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--times", type=float, default=10, help="as long, that the second is")
    parser.add_argument("--watch", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.watch:
        watch(arguments.watch)
    else:
        print("| Recording | Processor time for a second | Peak memory | Path's RMS error |\n| --- | --- | --- | --- |")
        with tempfile.TemporaryDirectory() as name:
            for length_s in sorted({arguments.seconds, arguments.times * arguments.seconds}):
                print(row(length_s, Path(name)), flush=True)
