"""Simulated recordings with known answers, and ways to run the product on them."""

import re
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import soundfile

from apps.benchmark.voices import babble
from streamrir import RIRStream, Route, misalignment_db
from streamrir.simulation import Room, straight_path, white_noise
from streamrir.streaming.stream import track_whole

RATE = 16000
ROOT = Path(__file__).parent.parent


@dataclass(frozen=True)
class Scene:
    room: Room
    path: np.ndarray
    feed: np.ndarray
    mic: np.ndarray
    taps: int

    def rir(self, sample, taps=None):
        return self.room.rir(self.path[sample], taps or self.taps)

    def route(self, waypoints=2, taps=None):
        marks = np.linspace(0, len(self.path) - 1, waypoints).astype(int)
        rirs = [self.rir(mark, taps) for mark in marks]
        return Route.from_rirs(rirs, marks / self.room.samplerate, self.room.samplerate, positions_m=self.path[marks])

    def errors(self, samples, rirs):
        return misalignment_db(rirs, [self.rir(sample) for sample in samples])

    def track(self, route=None, feed=None, mic=None, **options):
        """The misalignment of each estimate, and the stream."""
        stream = RIRStream(self.room.samplerate, self.taps, route, **options)
        estimates = track_whole(stream, self.feed if feed is None else feed, self.mic if mic is None else mic)
        return self.errors(*estimates), stream


def record(path, room=None, feed=None, taps=320, snr_db=40):
    room = room or Room()
    feed = white_noise(len(path)) if feed is None else feed
    echo = room.record(feed, path)
    return Scene(room, path, feed, echo + white_noise(len(path), echo.std() * 10 ** (-snr_db / 20), seed=9), taps)


@cache
def moving(seconds=2.0, snr_db=40, order=1, speech=False):
    """The start of the paper's path."""
    path = straight_path()[: int(seconds * RATE)]
    return record(path, Room(order=order), babble(len(path)) if speech else None, snr_db=snr_db)


@dataclass(frozen=True)
class Ensemble:
    """Several loudspeakers, a room for each."""

    rooms: list[Room]
    path: np.ndarray
    feed: np.ndarray
    mic: np.ndarray

    def rirs(self, sample, taps=320):
        return np.array([room.rir(self.path[sample], taps) for room in self.rooms])

    def error_db(self, sample, rirs):
        return misalignment_db(rirs.ravel(), self.rirs(sample, rirs.shape[-1]).ravel())


@cache
def ensemble(seconds, order=1, snr_db=40):
    path = straight_path(speed_m_s=0.12)[: int(seconds * RATE)]
    rooms = [Room(order=order), Room(source_m=(3.4, 4.4, 1.5), order=order)]
    feed = white_noise(2 * len(path)).reshape(-1, 2)
    echo = sum(room.record(own, path) for room, own in zip(rooms, feed.T, strict=True))
    return Ensemble(rooms, path, feed, echo + white_noise(len(path), echo.std() * 10 ** (-snr_db / 20), seed=9))


def still(seconds, rate=RATE):
    return np.tile([1.94, 3.10, 1.09], (int(seconds * rate), 1))


def wandering(seconds, rate=RATE):
    time_s = np.arange(int(seconds * rate))[:, None] / rate
    return np.array([2.2, 3.3, 1.2]) + np.array([0.15, 0.1, 0.05]) * np.sin(np.array([1.1, 1.5, 0.8]) * time_s)


def delayed(signal, samples):
    """Later by `samples`, or earlier if negative, and as long as before."""
    padded = np.pad(signal, abs(samples))
    return padded[abs(samples) - samples :][: len(signal)]


def power_db(signal):
    return 10 * np.log10(np.mean(np.square(signal)) + 1e-30)


def write_pair(folder, feed, mic, rate=RATE):
    soundfile.write(folder / "feed.wav", feed, rate, "FLOAT")
    soundfile.write(folder / "mic.wav", mic, rate, "FLOAT")
    return folder / "feed.wav", folder / "mic.wav"


def run_errors(scene, run, lag=0):
    """Misalignments of a run whose mic was `lag` samples late, allowing for the delay that it chose."""
    kept = (run.samples - lag >= 0) & (run.samples - lag < len(scene.path))
    taps = run.rirs.shape[2]
    truths = [
        delayed(scene.rir(sample - lag, 2 * taps), int(lag - delay))[:taps]
        for sample, delay in zip(run.samples[kept], run.delays_samples[kept], strict=True)
    ]
    return misalignment_db(run.rirs[kept, 0], truths)


def python(*arguments, **options):
    options = {"capture_output": True, "text": True, "timeout": 300, "stdin": subprocess.DEVNULL, **options}
    done = subprocess.run([sys.executable, *map(str, arguments)], **options)
    if isinstance(done.stderr, str):  # which test is the first to compile something is chance
        done.stderr = re.sub(r"streamrir is compiling.*\n", "", done.stderr)
    return done


def command(*arguments, **options):
    return python("-m", "streamrir", *arguments, **options)


def succeeded(done):
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def assert_refused(done, *words):
    assert done.returncode != 0
    assert "Traceback" not in done.stderr
    assert all(word in done.stderr.splitlines()[-1] for word in words), done.stderr
