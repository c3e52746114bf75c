"""A program written against release 9aa8dec, which it passes. It must keep passing unchanged.

It uses what that release added. It works in the current folder, and checks shapes, types and keys through public names.
"""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile
from scipy.io import loadmat

import streamrir
from streamrir.simulation import Room, straight_path, white_noise

path = straight_path(speed_m_s=0.1)[:24000]
rooms = Room(), Room(source_m=(3.4, 4.4, 1.5))
feeds = white_noise(2 * len(path)).reshape(-1, 2)
echoes = np.column_stack([room.record(feed, path) for room, feed in zip(rooms, feeds.T, strict=True)])
feed, mic, both = feeds[:, 0], echoes[:, 0], echoes.sum(axis=1)

stream = streamrir.RIRStream(16000, 320, method="smooth", lag_s=0.3, speed_m_s=0.2)
assert (stream.process(feed, mic).shape, stream.latency) == ((24000,), 4672)
estimate = stream.estimates.latest()
assert len(path) - estimate.sample <= 0.3 * 16000
assert streamrir.misalignment_db(estimate.rir[0], rooms[0].rir(path[estimate.sample], 320)) < -25
assert (stream.flush().shape, stream.warnings) == ((4672,), [])
assert streamrir.RIRStream(method="smooth").latency == 6272

ends = [np.array([room.rir(path[at], 320) for room in rooms]).T[:, None] for at in (0, -1)]
route = streamrir.Route.from_rirs(ends, [0, 1.5], 16000)
assert (route.rirs.shape, route.rir_rows, route.notes) == ((2, 2, 320), None, ())
stream = streamrir.RIRStream(16000, 320, route)
stream.process(feeds, both)
estimate = stream.estimates.latest()
assert estimate.rir.shape == estimate.delay_rate.shape == (1, 2, 320)
assert estimate.uncertainty_db.shape == (1,)
assert abs(estimate.arrivals(loudspeaker=1)[0].time_s - rooms[1].arrivals(path[-1])[0][0]) < 1e-4
stream = streamrir.RIRStream(taps=128)
stream.process(np.column_stack([feed, 0.5 * feed]), mic)
assert [type(each) for each in stream.warnings] == [str]

canceller = streamrir.EchoCanceller()
clean = canceller.process(feeds, both)
assert (clean.shape, canceller.echo_path.shape) == ((24000,), (1, 2, 3872))
assert clean[-2000:].std() < 0.2 * both.std()

smoothed = streamrir.smooth(feeds, both, 16000, 320)
assert (smoothed.rirs.shape, smoothed.held_out_db.shape) == ((94, 1, 2, 320), (1,))
still = streamrir.smooth(feed, rooms[0].record(feed, path[[0] * len(path)]), taps=320, speed_m_s=0)
assert streamrir.misalignment_db(still.rirs[0, 0], rooms[0].rir(path[0], 320)) < -30

for name, signal in (("feed", feed), ("mic", mic), ("feeds", feeds), ("both", both)):
    soundfile.write(f"{name}.wav", signal, 16000, "FLOAT")
log = streamrir.Route.from_positions([0, 1.5], path[[0, -1]])
assert (log.rirs.shape, log.rir_rows.shape, log.positions_m.shape) == ((0, 1, 0), (0,), (2, 3))
run = streamrir.replay("feed.wav", "mic.wav", "run", route=log, method="smooth", length_s="full", samplerate="native")
assert (run.rirs.shape, run.octave_uncertainty_db.shape, run.loudspeakers) == ((94, 1, 6720), (94, 1, 8), 1)
assert (run.has_positions, run.duration_s, run.info["format_version"]) == (True, 1.5, 1)
assert {"notes", "octaves_hz", "octave_uncertainty_db", "usable_hz", "left_out_share", "held_out_db"} <= set(run.info)
assert {"lag_s", "speed_m_s", "decay_s", "delay", "start_after_s"} <= set(run.info["settings"])
run = streamrir.replay("feeds.wav", "both.wav", "two", feed_channel=[1, 2], method="smooth", lag_s=0.4, length_s=0.025)
assert (run.rirs.shape, run.rir_at(0.5).shape, run.loudspeakers) == ((94, 1, 2, 400), (1, 2, 400), 2)
assert (run.info["format_version"], run.info["source"]["feed_channel"]) == (2, [1, 2])

looped = np.resize(feed[:4000], 48000)
soundfile.write("loop.wav", looped, 16000, "FLOAT")
soundfile.write("looped.wav", rooms[0].record(looped, path[[0] * len(looped)]), 16000, "FLOAT")
info = streamrir.replay("loop.wav", "looped.wav", "loop", taps=320).info
assert (info["period_s"], info["holds_to_s"], info["holds_to_hz"], info["period_speed_m_s"]) == (0.25, 0.25, 8000, 0)

for line in (
    "attach two --start 0 0 0 --end 0.15 0 0 --travel-time 1.5",
    "export two -o rirs.mat --every 0.5",
    "analyse run -o parameters.csv --spacing 0.05",
    "render run feed.wav -o heard.wav",
):
    subprocess.run([sys.executable, "-m", "streamrir", *line.split()], check=True)
assert streamrir.open_run("two").has_positions
assert loadmat("rirs.mat")["rirs"].shape[1:] == (1, 2, 400)
assert {"t20_s", "c50_db"} <= set(next(csv.reader(Path("parameters.csv").read_text("utf-8-sig").splitlines())))
assert np.std(soundfile.read("heard.wav")[0][: len(mic)] - mic) < 0.1 * mic.std()
