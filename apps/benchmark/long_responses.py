"""What whole RIRs cost: `replay --method smooth --length full` on slow passes through a diffuse field, as a table.

python apps/benchmark/long_responses.py [--seconds 12] [--rooms 3]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import soundfile
from diffuse import Diffuse

from streamrir import open_run
from streamrir.simulation import white_noise

ROOMS = Diffuse(0.25, 0.05, 48000), Diffuse(1.5, 0.02, 16000), Diffuse(2.2, 0.01, 48000)


def cells(room: Diffuse, seconds: float, folder: Path) -> list[str]:
    feed = white_noise(round(seconds * room.rate))
    for file, signal in (("feed.wav", feed), ("mic.wav", room.record(feed))):
        soundfile.write(folder / file, signal, room.rate, "FLOAT")
    line = "-m streamrir replay feed.wav mic.wav -o run --method smooth --samplerate native --length full"
    process = subprocess.Popen([sys.executable, *line.split()], cwd=folder, stdout=subprocess.DEVNULL)
    usage, run = os.wait4(process.pid, 0)[2], open_run(folder / "run")
    usable_hz = run.info["usable_hz"][0]
    return [
        f"{room.decay_s} s",
        f"{room.speed_m_s} m/s",
        f"{room.rate // 1000} kHz",
        f"{run.rirs.shape[-1] / room.rate:.2g} s",
        f"{usable_hz[1] / 1000:.2g} kHz" if usable_hz else "None",
        f"{(usage.ru_utime + usage.ru_stime) / seconds:.1f}",
        f"{usage.ru_maxrss / (1e9 if sys.platform == 'darwin' else 1e6):.1f} GB",
        f"{sum(each.stat().st_size for each in run.folder.iterdir()) / seconds / 1e6:.1f} MB",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=12)
    parser.add_argument("--rooms", type=int, default=len(ROOMS), help="only the first so many")
    arguments = parser.parse_args()
    print(
        "| Reverberation time | Speed | Rate | Length kept | Usable to | Load | Peak memory | Folder, for each second |"
    )
    print("| --- " * 8 + "|")
    for each in ROOMS[: arguments.rooms]:
        with tempfile.TemporaryDirectory() as name:
            print("| " + " | ".join(cells(each, arguments.seconds, Path(name))) + " |", flush=True)
