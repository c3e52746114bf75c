"""A program written against release 8dba6f5, which it passes. It must keep passing unchanged.

It works in the current folder, and checks shapes, types and keys through public names only.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile
from scipy.io import loadmat

import streamrir
from streamrir import paper
from streamrir.simulation import Room, straight_path, white_noise

room, path = Room(), straight_path()[:16000]
feed = white_noise(len(path))
mic = room.record(feed, path)
mics = np.column_stack([mic, 0.9 * mic])
ends = [room.rir(path[0], 320), room.rir(path[-1], 320)]
route = streamrir.Route.from_rirs(ends, [0, 1], 16000, positions_m=path[[0, -1]])
assert (route.rirs.shape, route.times_s.shape, route.positions_m.shape) == ((2, 1, 320), (2,), (2, 3))
assert route.legs[0][0].matrix(320).shape == (320, 320)

for method in ("adaptive", "paper"):
    stream = streamrir.RIRStream(16000, 320, route, 1, method=method)
    reader = stream.estimates.reader()
    residual = stream.process(feed, mics)
    assert (residual.shape, residual.dtype, stream.latency, stream.flush().shape) == (
        (16000, 2),
        np.float32,
        255,
        (255, 2),
    )
    assert (len(reader.read()), reader.missed, type(stream.warnings)) == (63, 0, list)
    estimate = stream.estimates.latest()
    assert estimate.rir.shape == estimate.delay_rate.shape == (2, 320)
    assert estimate.echo_reduction_db.shape == estimate.uncertainty_db.shape == (2,)
    assert (estimate.samplerate, estimate.delay_samples, estimate.time_s) == (16000, 0, estimate.sample / 16000)
    assert streamrir.misalignment_db(estimate.rir[0], room.rir(path[estimate.sample], 320)) < -15
    time_s, amplitude, delay_rate = estimate.arrivals()[0]
    assert abs(time_s - room.arrivals(path[-1])[0][0]) < 1e-4

stream = streamrir.RIRStream()
assert stream.process(feed[:300], mic[:300]).shape == (300,)
assert stream.estimates.latest().rir.shape == (1, 512)

canceller = streamrir.EchoCanceller()
assert (canceller.delay, canceller.echo_path.shape) == (0, (1, 3872))
clean = canceller.process(feed, mics)
assert (clean.shape, clean.dtype, canceller.latency, canceller.flush().shape) == ((16000, 2), np.float32, 255, (255, 2))
assert (type(canceller.delay), canceller.echo_path.shape) == (int, (2, 3872))
assert clean[-2000:].std() < 0.2 * mic.std()
for samplerate, latency, taps in ((8000, 127, 1936), (44100, 703, 9712), (48000, 767, 10544)):
    canceller = streamrir.EchoCanceller(samplerate, tail_s=0.2)
    assert (canceller.latency, canceller.echo_path.shape) == (latency, (1, taps))

smoothed = streamrir.smooth(feed, mic, 16000, 320, route, speed_m_s=0.25)
assert (smoothed.rirs.shape, smoothed.samples.shape, smoothed.residual.shape) == ((63, 1, 320), (63,), (16000,))
assert (smoothed.held_out_db.shape, smoothed.speed_m_s) == ((1,), 0.25)

samples, rirs = paper.track("KF-A_dtw", feed, mic, *ends)
assert (samples.shape, rirs.shape) == ((63,), (63, 320))

for bad in (
    lambda: streamrir.RIRStream(taps=1),
    lambda: stream.process(feed, mic[:5]),
    lambda: streamrir.open_run("."),
):
    try:
        bad()
    except ValueError:
        continue
    sys.exit("Bad input did not raise ValueError.")

soundfile.write("feed.wav", feed, 16000, "FLOAT")
soundfile.write("mic.wav", mics, 16000, "FLOAT")
progress = []
run = streamrir.replay("feed.wav", "mic.wav", "run", route=route, progress=lambda *seconds: progress.append(seconds))
assert progress[-1][1] == 1.0
assert (run.rirs.shape, run.rir_at(0.5).shape, run.rir_at(distance_m=0.1).shape) == ((63, 2, 512), (2, 512), (2, 512))
assert run.samples.shape == run.times_s.shape == run.delays_samples.shape == (63,)
assert run.echo_reduction_db.shape == run.uncertainty_db.shape == (63, 2)
assert (run.position_at(0.5).shape, type(run.delay_at(0.5)), run.warnings) == ((3,), int, [])
info = json.loads(Path("run/run.json").read_text())
assert (info["format_version"], info["complete"], info["mics"], info["settings"]["method"]) == (1, True, 2, "adaptive")
assert {"samplerate", "duration_s", "delay_samples", "delay_changes", "source", "route", "dropouts"} <= set(info)

for line in (
    "replay feed.wav mic.wav -o smoothed --method smooth --mic-channel 2 --feed-channel 1 --delay 0 --speed 0.3",
    "cancel feed.wav mic.wav -o clean.wav --tail 0.1 --delay auto",
    "export run -o rirs.mat --spacing 0.1",
    "export run -o rir.wav --time 0.25,0.5",
):
    subprocess.run([sys.executable, "-m", "streamrir", *line.split()], check=True)
assert {"held_out_db", "top_speed_m_s"} <= set(streamrir.open_run("smoothed").info)
assert soundfile.read("clean.wav")[0].shape == (16000, 2)
assert loadmat("rirs.mat")["rirs"].shape == (3, 2, 512)
assert streamrir.read_route("rir.csv").rirs.shape == (2, 2, 512)
