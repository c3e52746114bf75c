"""Count the dropouts of a card that is idle, tracking, and tracking beside a busy Python thread, as a Markdown table.

python -m tests.live.endurance [SECONDS] [--no-realtime] [--method adaptive|smooth]

The server does not wait for late clients. Real-time priority for the audio threads needs root, or the audio group.
"""

import argparse
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np

import streamrir
from streamrir.live.devices import Wiring, sounddevice
from streamrir.live.duplex import Duplex
from streamrir.live.recorder import SAME_DROPOUT_S
from tests.live.card import virtual_card
from tests.scenes import ROOT, python, succeeded


def counted(times_s):
    return f"{np.sum(np.diff([-1, *times_s]) > SAME_DROPOUT_S)} | | "


def idle(arguments):
    with closing(Duplex(Wiring("room", None, [1], [1]))) as card:
        card.start(lambda frames: np.zeros((frames, 1)))
        while card.frames < arguments.seconds * card.samplerate:
            card.exchange()
        return counted(time_s for time_s, _ in card.take_dropouts())


def python_callback(arguments):
    flagged_s = []

    def callback(indata, outdata, frames, clock, status):
        outdata.fill(0)
        flagged_s.extend([time.monotonic()] * bool(status))

    with sounddevice().Stream(device="room", channels=1, callback=callback):
        time.sleep(arguments.seconds)
    return counted(flagged_s)


def tracking(arguments):
    with tempfile.TemporaryDirectory() as folder:
        with streamrir.LiveRig(folder, device="room", method=arguments.method, duration_s=arguments.seconds) as rig:
            rig.wait()
        run = streamrir.open_run(folder)
        tracked_s = run.duration_s - sum(each["duration_s"] for each in run.info.get("skipped", []))
        return f"{rig.status.dropouts} | {rig.status.load:.2f} | {tracked_s / arguments.seconds:.0%}"


def keep_busy():
    while True:
        sum(range(1000))


CASES = {
    "Idle": (idle, False),
    "Tracking": (tracking, False),
    "Idle, beside a busy thread": (idle, True),
    "Tracking, beside a busy thread": (tracking, True),
    "A Python callback that does nothing, beside a busy thread": (python_callback, True),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("seconds", type=float, nargs="?", default=60)
    parser.add_argument("--no-realtime", action="store_true")
    parser.add_argument("--method", default="smooth")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.case:
        work, is_busy = CASES[given.case]
        if is_busy:
            streamrir.RIRStream(method=given.method)  # loading takes long beside it
            threading.Thread(target=keep_busy, daemon=True).start()
        print(f"| {given.case} | {work(given)} |")
    else:
        print("| The card is | Dropouts | Load | Tracked |\n" + "| --- " * 4 + "|")
        with (
            tempfile.TemporaryDirectory() as home,
            virtual_card(Path(home), 48000, False, not given.no_realtime) as room,
        ):
            for case in CASES:
                line = "-m", "tests.live.endurance", given.seconds, "--method", given.method, "--case", case
                print(succeeded(python(*line, env=room.environment, cwd=ROOT, timeout=None)).stdout, end="", flush=True)
