"""One side of a call: play the far end from a file, and save what would be sent back. The callbacks only copy.

python apps/duplex_call.py FAR.wav SENT.wav [--device NAME] [--suppress mild|strong] [--state FILE.npz]
"""

import argparse
import queue
from pathlib import Path

import numpy as np
import sounddevice
import soundfile

import streamrir

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("far", type=Path, help="at a rate that the device takes")
parser.add_argument("sent", type=Path)
parser.add_argument("--device")
parser.add_argument("--suppress", choices=["mild", "strong"], default="mild")
parser.add_argument("--state", type=Path, help="starts the call warm if it exists, and is written afterwards")
arguments = parser.parse_args()

far, samplerate = soundfile.read(arguments.far, dtype="float32", always_2d=True)
try:
    sounddevice.check_output_settings(arguments.device, samplerate=samplerate)
except (sounddevice.PortAudioError, ValueError) as error:
    parser.error(f"the device cannot play {arguments.far} at {samplerate} Hz ({error}); choose another, or resample it")
state = np.load(arguments.state) if arguments.state and arguments.state.exists() else None
canceller = streamrir.EchoCanceller(samplerate, suppress=arguments.suppress, state=state)
captured: queue.SimpleQueue[np.ndarray] = queue.SimpleQueue()
played = 0


def play(outdata: np.ndarray, frames: int, time: object, status: object) -> None:
    global played
    block, played = far[played : played + frames, :1], played + frames
    outdata[:] = 0
    outdata[: len(block), :1] = block
    canceller.add_feed(outdata[:, 0])


def capture(indata: np.ndarray, frames: int, time: object, status: object) -> None:
    captured.put(indata[:, 0].copy())


# With one channel open, ALSA would mix all the inputs into it, and play on both outputs.
inputs, outputs = (
    min(sounddevice.query_devices(arguments.device, kind)[f"max_{kind}_channels"], 2) for kind in ("input", "output")
)
with (
    soundfile.SoundFile(arguments.sent, "x", samplerate, 1, "FLOAT") as sent,
    sounddevice.InputStream(samplerate, device=arguments.device, channels=inputs, callback=capture),
    sounddevice.OutputStream(samplerate, device=arguments.device, channels=outputs, callback=play),
):
    while sent.frames < len(far):
        sent.write(canceller.process_mic(captured.get(timeout=5)))

status = canceller.status
print(f"{status.state.capitalize()}; the linear filter removed {status.erle_db[0]:.0f} dB.", *status.warnings, sep="\n")
if arguments.state:
    with arguments.state.open("wb") as file:
        np.savez(file, **canceller.state)  # type: ignore[arg-type]
