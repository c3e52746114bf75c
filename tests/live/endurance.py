"""Count a long live run's dropouts beside those of a stream that does nothing, on a server that does not wait.

python -m tests.live.endurance [SECONDS] [--no-realtime] [FLAGS OF LIVE]

Real-time priority for the audio threads needs root, or membership of the audio group.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from streamrir import open_run
from streamrir.live.dropouts import SAME_DROPOUT_S
from tests.live.card import virtual_card
from tests.scenes import python, succeeded

DO_NOTHING = """
import sys, time, sounddevice
flags = []
def callback(indata, outdata, frames, clock, status):
    outdata.fill(0)
    if status:
        flags.append(time.monotonic())
with sounddevice.Stream(device="room", channels=1, callback=callback):
    time.sleep(float(sys.argv[1]))
print(*flags)
"""

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("seconds", type=float, nargs="?", default=300)
    parser.add_argument("--no-realtime", action="store_true")
    arguments, live_flags = parser.parse_known_args()
    seconds, realtime = arguments.seconds, not arguments.no_realtime
    with tempfile.TemporaryDirectory() as folder, virtual_card(Path(folder), sync=False, realtime=realtime) as card:
        flags = succeeded(python("-c", DO_NOTHING, seconds, env=card.environment, timeout=None)).stdout.split()
        print("Doing nothing:", np.sum(np.diff([-1, *map(float, flags)]) > SAME_DROPOUT_S), "dropouts", flush=True)
        card.tell(f"move {seconds / 2}")
        with card.live("--duration", seconds, *live_flags) as process:
            summary, status = process.communicate()
        run = open_run(card.folder / "run")
        print(f"Tracking:\n{status.splitlines()[-1]}\n{summary}Skipped: {run.info.get('skipped', 'nothing')}")
        print("Warnings:", run.warnings)
