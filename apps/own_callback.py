"""Use an RIRStream with your own sounddevice callback: the callback copies, and another thread tracks.

python apps/own_callback.py [--device NAME] [--seconds S] [--delay SAMPLES]
"""

import argparse
import queue
from collections import deque

import numpy as np
import sounddevice

import streamrir

BLOCKSIZE = 256

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--device")
parser.add_argument("--seconds", type=float, default=5)
parser.add_argument("--delay", type=int, default=0, help="the round trip at the device's rate, less a few samples")
arguments = parser.parse_args()

samplerate = round(sounddevice.query_devices(arguments.device, "input")["default_samplerate"])
blocks = int(arguments.seconds * samplerate / BLOCKSIZE)
noise = 0.05 * np.random.default_rng().standard_normal((blocks, BLOCKSIZE, 1))
to_play = deque(noise)
captured: queue.SimpleQueue[tuple[np.ndarray, np.ndarray]] = queue.SimpleQueue()


def callback(indata: np.ndarray, outdata: np.ndarray, frames: int, time: object, status: object) -> None:
    outdata[:] = 0
    outdata[:, :1] = to_play.popleft() if to_play else 0
    captured.put((outdata[:, :1].copy(), indata[:, :1].copy()))  # both buffers are reused


stream = streamrir.RIRStream(samplerate, taps=512)
late_feed = np.zeros((arguments.delay, 1))  # a stream expects the system latency to be taken out
# With one channel open, ALSA would mix all the inputs into it, and play on both outputs.
channels = [
    min(sounddevice.query_devices(arguments.device, kind)[f"max_{kind}_channels"], 2) for kind in ("input", "output")
]
with sounddevice.Stream(samplerate, BLOCKSIZE, arguments.device, channels, callback=callback):
    for _ in range(blocks):
        feed, mic = captured.get(timeout=5)
        feed, late_feed = np.split(np.concatenate([late_feed, feed]), [BLOCKSIZE])
        stream.process(feed, mic)

if estimate := stream.estimates.latest():
    print(f"Loudest tap: {np.abs(estimate.rir[0]).argmax()}, echo reduction: {estimate.echo_reduction_db[0]:.0f} dB")
