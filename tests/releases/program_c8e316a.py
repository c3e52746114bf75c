"""A program written against release c8e316a, which it passes. It must keep passing unchanged.

It uses what that release added. It works in the current folder, and checks shapes, types and keys through public names.
"""

import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile
from scipy.io import loadmat

import streamrir
from streamrir.simulation import Room, white_noise

room = Room(order=2)
feed = white_noise(48000)
echo = room.record(feed, np.tile([2.0, 3.0, 1.0], (len(feed), 1))) + white_noise(len(feed), 1e-4, seed=1)
late_echo = np.pad(echo, (1000, 0))[: len(feed)]

canceller = streamrir.EchoCanceller(16000, suppress="strong")
status = canceller.status
assert (canceller.latency, status.state, status.delay_s, status.warnings) == (383, "searching", None, [])
for start in range(0, len(feed), 160):
    canceller.add_feed(feed[start : start + 160])
    clean = canceller.process_mic(late_echo[start : start + 160])
status = canceller.status
assert (clean.shape, clean.dtype, status.state, status.erle_db.shape) == ((160,), np.float32, "locked", (1,))
assert clean.std() < 0.05 * echo.std()
assert abs(status.delay_s - 0.0653) < 0.001
assert (canceller.events, canceller.warnings) == ([], [])
assert {"format_version", "samplerate", "delay", "echo_path"} <= set(canceller.state)
np.savez("device.npz", **canceller.state)
canceller = streamrir.EchoCanceller(16000, suppress="mild", state=np.load("device.npz"))
canceller.process(feed[:2000], late_echo[:2000])
assert canceller.status.state == "locked"

gapped = echo.copy()
gapped[24000:25600] = 0
stream = streamrir.RIRStream(16000, 320)
stream.process(feed, gapped)
assert stream.events == [streamrir.Event("dropout", 1.5, 1.6, None)]
smoothed = streamrir.smooth(feed, gapped, 16000, 320, speed_m_s=0, clock_ppm=0)
assert ([each.kind for each in smoothed.events], smoothed.warnings, smoothed.clock_ppm) == (["dropout"], [], 0)
soundfile.write("feed.wav", feed, 16000, "FLOAT")
soundfile.write("mic.wav", gapped, 16000, "FLOAT")
run = streamrir.replay("feed.wav", "mic.wav", "run", taps=320, clock_ppm="auto")
assert ([each.kind for each in run.events], run.info["clock_ppm"]) == (["dropout"], 0)
assert {"kind", "start_s", "end_s"} <= set(run.info["events"][0])

turning = streamrir.Route.from_azimuths([0, 2], [0, 90])
assert (turning.azimuths_deg.tolist(), turning.positions_m) == ([0, 90], None)

room = Room(order=2, samplerate=4000)
times_s = np.arange(16000) / 4000
path = np.array([2.0, 3.0, 1.0]) + np.outer(np.sin(2 * times_s) ** 2, [0.2, 0, 0])
feed = white_noise(len(path))
mic = room.record(feed, path) + white_noise(len(path), 1e-4, seed=1)
np.savetxt("log.csv", np.c_[times_s, path][::40], "%.5f", ",", header="time_s,x,y,z", comments="")
route = streamrir.read_route("log.csv", body=None)
done = []
field = streamrir.map_field(feed, mic, route, 4000, clock_ppm=0, output="field", progress=lambda *now: done.append(now))
taps = field.info["taps"]
assert (field.samplerate, field.path.shape[1], field.warnings, field.events) == (4000, 3, [], [])
assert (field.rir_at(path[0]).shape, field.rir_at(path[:5]).shape) == ((1, taps), (5, 1, taps))
assert field.uncertainty_db_at(path[0]).shape == (1, len(field.info["octaves_hz"]))
assert {"delay_samples", "decay_s", "start_after_s", "usable_hz", "next_octave", "radius_m"} <= set(field.info)
assert max(part / whole for part, whole in done) > 0.99
assert np.array_equal(streamrir.open_field("field").rir_at(path[0]), field.rir_at(path[0]))

soundfile.write("scan-feed.wav", feed, 4000, "FLOAT")
soundfile.write("scan-mic.wav", mic, 4000, "FLOAT")
Path("places.csv").write_text("x,y,z\n2.05,3,1\n2.15,3,1\n")
for line in (
    "map scan-feed.wav scan-mic.wav --route log.csv --start-after auto --clock-ppm 0 -o mapped",
    "export mapped --at places.csv -o places.mat",
    "analyse mapped --spacing 0.1 -o parameters.csv",
    "render mapped scan-feed.wav --route log.csv -o heard.wav",
    "analyse run --reflections -o reflections.csv",
    "cancel feed.wav mic.wav --suppress mild -o clean.wav",
    "simulate -o flawed --rest 0.2 --flaw dropout@1=0.1",
):
    alone = os.environ | {"STREAMRIR_COMPILE_ALONE": "1"}
    subprocess.run([sys.executable, "-m", "streamrir", *line.split()], check=True, env=alone)
assert loadmat("places.mat")["rirs"].shape[:2] == (2, 1)
assert {"x_m", "c50_db"} <= set(next(csv.reader(Path("parameters.csv").read_text("utf-8-sig").splitlines())))
assert (soundfile.info("heard.wav").samplerate, soundfile.info("clean.wav").frames) == (4000, 48000)
