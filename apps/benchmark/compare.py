"""Accuracy and speed beside other filters in the paper's room, in one run on one BLAS thread. Prints Markdown tables.

Times are given as ratios; speed.py has the loads.

python apps/benchmark/compare.py [--quick] [PART ...]      parts: machine peers targets omega echo
"""

import argparse
import platform
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import peers
from threadpoolctl import threadpool_limits

from streamrir import EchoCanceller, RIRStream, Route, misalignment_db, paper, smooth
from streamrir.dsp.signals import Channels
from streamrir.methods.adaptive import tracker as adaptive_tracker  # internal, to count and vary its work
from streamrir.methods.adaptive.process_noise import SHAPES
from streamrir.methods.adaptive.update import TRIANGLE_ROWS
from streamrir.settings import Settings
from streamrir.simulation import Room, straight_path, white_noise

SNR_DB = 40
FAR_TEXT = (
    "The microphone slides along its rail while the loudspeaker keeps talking. Every wall sends back a copy of "
    "this sentence, a little later and a little softer, and each copy changes with every centimetre that it moves."
)
NEAR_TEXT = "Meanwhile somebody in the room has a question, and would quite like to be heard at the other end."

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("parts", nargs="*")
parser.add_argument("--quick", action="store_true", help="tiny cases, only to see that everything runs")
ARGUMENTS = parser.parse_args()
SECONDS = 0.3 if ARGUMENTS.quick else 3  # the whole path is just shorter
REPEATS = 1 if ARGUMENTS.quick else 3  # the quickest counts, since other work on the machine only ever slows one
PEER_BUDGET_S = 0.05 if ARGUMENTS.quick else 20  # a slower peer is timed on what it gets through


class Scene:
    """The paper's room and path with white noise, and as many reflections as the taps have room for."""

    def __init__(self, taps: int, samplerate: int = 16000, mics: int = 1, order: int | None = None) -> None:
        self.room = Room(order=order or int(np.clip(taps / samplerate / 0.016, 1, 8)), samplerate=samplerate)
        self.path = straight_path(samplerate=samplerate)[: int(SECONDS * samplerate)]
        self.taps, self.samplerate, self.feed = taps, samplerate, white_noise(len(self.path))
        offsets = [np.array([0.05 * mic, 0, 0]) for mic in range(mics)]
        echo = np.column_stack([self.room.record(self.feed, self.path + offset) for offset in offsets])
        self.mic = echo + white_noise(echo.size, echo.std() * 10 ** (-SNR_DB / 20), 1).reshape(echo.shape)
        self.ends = [np.column_stack([self.room.rir(self.path[at] + each, taps) for each in offsets]) for at in (0, -1)]
        self.route = Route.from_rirs(self.ends, [0, (len(self.path) - 1) / samplerate], samplerate)

    def error_db(self, samples: Any, rirs: Any) -> float:
        return float(misalignment_db(rirs, [self.room.rir(self.path[at], self.taps) for at in samples]).mean())


class Result(NamedTuple):
    load: float  # seconds of compute for a second of audio
    error_db: float

    def beside(self, other: "Result") -> str:
        ratio = self.load / other.load
        return f"{ratio:.{2 if ratio < 10 else 0}f}" + f" / {self.error_db:.1f}" * bool(np.isfinite(self.error_db))


def run_stream(scene: Scene, repeats: int = REPEATS, **options: Any) -> Result:
    results = []
    for _ in range(repeats):
        stream = RIRStream(scene.samplerate, scene.taps, scene.route, **options)
        block, times, estimates = stream.latency + 1, [], []
        for start in range(0, len(scene.feed) - block, block):
            began = time.perf_counter()
            stream.process(scene.feed[start : start + block], scene.mic[start : start + block])
            times.append(time.perf_counter() - began)
            if estimate := stream.estimates.latest():
                estimates.append((estimate.sample, estimate.rir[0].copy()))
        load = float(np.mean(times)) * scene.samplerate / block
        results.append(Result(load, scene.error_db(*zip(*estimates, strict=True))))
    return min(results, key=lambda result: result.load)


def run_per_sample(scene: Scene, step: peers.SampleFilter, budget_s: float = np.inf) -> Result:
    estimates, began = [], time.perf_counter()
    for sample in range(len(scene.feed)):
        rir = step(sample)
        if sample % 256 == 255:
            estimates.append((sample, rir.copy()))
        elapsed = time.perf_counter() - began
        projected = elapsed * len(scene.feed) / (sample + 1)
        if elapsed > budget_s / 15 and projected > budget_s:
            return Result(projected * scene.samplerate / len(scene.feed), np.nan)
    return Result(elapsed * scene.samplerate / len(scene.feed), scene.error_db(*zip(*estimates, strict=True)))


def literal_load(scene: Scene) -> float:
    """Every step costs the same, so a few are enough."""
    steps = max(3, int((1e7 if ARGUMENTS.quick else 3e10) / scene.taps**3))
    start, end = scene.ends

    def seconds(frames: int) -> float:
        began = time.perf_counter()
        paper.track("KF-A_dtw", scene.feed[:frames], scene.mic[:frames], start, end, literal=True)
        return time.perf_counter() - began

    return (seconds(min(steps + 2, len(scene.feed))) - seconds(2)) / min(steps, len(scene.feed)) * scene.samplerate


def adafilt(scene: Scene) -> Result:
    step = peers.adafilt_kalman(scene.feed, scene.mic[:, 0], scene.ends[0][:, 0], 1.0)
    return run_per_sample(scene, step, PEER_BUDGET_S)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def gigaflops() -> float:
    """The best of a second or two, as a brief try may fall in a slow moment."""
    matrix, product = np.ones((2, 1024, 1024), np.float32)
    times = []
    for _ in range(2 if ARGUMENTS.quick else 100):
        began = time.perf_counter()
        np.matmul(matrix, matrix, out=product)
        times.append(time.perf_counter() - began)
    return 2 * 1024**3 / min(times) / 1e9


def matrix_flops(taps: int, mics: int, samplerate: int) -> float:
    """A second's matrix products in the adaptive update: X P and Gᵀ G in tiles, S and G, and the small states."""
    size = adaptive_tracker.size_for(taps, samplerate)
    tracker = adaptive_tracker.AdaptiveTracker(Settings(samplerate, taps), Channels(mics), None)
    small_rows = mics * (1 + SHAPES + tracker._rates.members.shape[1])
    triangle = (size.chunk + TRIANGLE_ROWS) / 2
    return 2 * taps * (2 * size.tile_taps + size.chunk + triangle + 2 * small_rows) * samplerate


def peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def machine() -> None:
    print(f"{platform.machine()}, Python {platform.python_version()}, numpy {np.__version__}")


def beside_peers() -> None:
    aside, columns = "", ("adaptive", "paper", "smooth", "adafilt Kalman", "padasip NLMS", "literal")
    table("Time over adaptive's / misalignment in dB:", "Taps", *columns)
    for taps in (512,) if ARGUMENTS.quick else (128, 320, 512, 1024):
        scene = Scene(taps)
        adaptive, kalman = run_stream(scene), adafilt(scene)
        published, literal = run_stream(scene, REPEATS if taps < 1024 else 1, method="paper"), literal_load(scene)
        began = time.perf_counter()
        whole = smooth(scene.feed, scene.mic, scene.samplerate, taps, scene.route)
        smoothed = Result(
            (time.perf_counter() - began) * scene.samplerate / len(scene.feed),
            scene.error_db(whole.samples, whole.rirs[:, 0]),
        )
        make_nlms = partial(peers.padasip_nlms, scene.feed, scene.mic[:, 0], scene.ends[0][:, 0])
        nlms = min((run_per_sample(scene, make_nlms(size)) for size in (0.3, 0.6, 1.0)), key=lambda each: each[1])
        results = adaptive, published, smoothed, kalman, nlms, Result(literal, np.nan)
        row(taps, *(each.beside(adaptive) for each in results))
        if taps == 512:
            in_new_process = peers.adafilt_load_in_new_process(taps, scene.samplerate)
            aside = f"In a new process adafilt takes {in_new_process / adaptive.load:.0f} times as long at 512 taps."
    print(f"\n{aside}")


def targets() -> None:
    columns = ("Misalignment in dB", "Share of the GFLOPS", "Peak memory", "Lost to a full covariance")
    rows, best_gigaflops = [], 0.0
    cases = [(512, 16000, 1), (2048, 16000, 1), (1024, 48000, 1), (320, 16000, 1), (320, 16000, 8)]
    for taps, samplerate, mics in cases[-2:] if ARGUMENTS.quick else cases:
        scene = Scene(taps, samplerate, mics)
        result, best_gigaflops = run_stream(scene), max(best_gigaflops, gigaflops())
        with patch.object(
            adaptive_tracker, "SIZES", [adaptive_tracker.SIZES[0]._replace(budget=np.inf, tile_taps=taps, chunk=128)]
        ):
            exact = run_stream(scene, 1)
        case = f"{taps} taps, {samplerate // 1000} kHz, {mics} mic{'s' * (mics > 1)}"
        reached = matrix_flops(taps, mics, samplerate) / result.load / 1e9
        rows.append((case, result, reached, peak_megabytes(partial(run_stream, scene, 1)), exact.error_db))
    table(f"The adaptive method, beside {best_gigaflops:.0f} GFLOPS for one large float32 product:", "Case", *columns)
    for case, result, reached, megabytes, exact_db in rows:
        lost = f"{result.error_db - exact_db:.1f} dB"
        row(case, f"{result.error_db:.1f}", f"{reached / best_gigaflops:.0%}", f"{megabytes:.0f} MB", lost)


def over_omega() -> None:
    table("Time over adaptive's at Ω = 1 / misalignment in dB, at 320 taps:", "Ω", "paper", "adaptive")
    scene = Scene(320)
    unit = run_stream(scene)
    for omega in (1, 2, 8, 32):
        adaptive = unit if omega == 1 else run_stream(scene, omega=omega)
        row(omega, run_stream(scene, method="paper", omega=omega).beside(unit), adaptive.beside(unit))


def echo() -> None:
    rate, frames = 16000, 16000 * (1 if ARGUMENTS.quick else 16)
    table(
        "Echo removed in dB over the second half; damage to the talker counts as echo:",
        "Scene",
        "streamrir",
        "SpeexDSP",
        "Loads",
    )
    feed, talker = peers.spoken(FAR_TEXT, "en-us", frames, rate), peers.spoken(NEAR_TEXT, "en+f3", frames, rate)
    time_s, half = np.arange(frames)[:, None] / rate, slice(frames // 2, None)
    path = np.array([1.9, 3.1, 1.2]) + np.array([0.15, 0.12, 0.06]) * np.sin(np.array([1.0, 1.3, 0.7]) * time_s)
    echo = Room(order=2 if ARGUMENTS.quick else 8, reflection=0.7).record(feed, path)
    echo += white_noise(frames, echo.std() * 10 ** (-SNR_DB / 20), 1)

    def removed_db(heard: np.ndarray, near: np.ndarray, clean: np.ndarray) -> float:
        return float(10 * np.log10(np.sum((heard - near)[half] ** 2) / np.sum((clean - near)[half] ** 2)))

    for name, level in (("Moving microphone", 0), ("With an equally loud talker", echo.std() / talker.std())):
        near = level * talker * (np.arange(frames) >= half.start)
        canceller, began = EchoCanceller(rate), time.perf_counter()
        clean = np.r_[canceller.process(feed, echo + near), canceller.flush()][canceller.latency :]
        ours_s = time.perf_counter() - began
        # Speex gets its best filter length, and is scored against its own high-passed signals.
        heard, kept = (peers.speex_cancel(0 * feed, each, rate, 512) for each in (echo + near, near))
        began, lengths = time.perf_counter(), (256, 512, 1024, 2048, 4096)
        speex = max(removed_db(heard, kept, peers.speex_cancel(feed, echo + near, rate, taps)) for taps in lengths)
        loads = f"{ours_s * rate / frames:.2f}, {(time.perf_counter() - began) / len(lengths) * rate / frames:.3f}"
        row(name, f"{removed_db(echo + near, near, clean):.1f}", f"{speex:.1f}", loads)


PARTS = {"machine": machine, "peers": beside_peers, "targets": targets, "omega": over_omega, "echo": echo}
if unknown := set(ARGUMENTS.parts) - set(PARTS):
    parser.error(f"no part is called {', '.join(unknown)}")

with threadpool_limits(1):
    for part in ARGUMENTS.parts or PARTS:
        try:
            PARTS[part]()
        except (ModuleNotFoundError, FileNotFoundError) as missing:
            print(f"\nThe part '{part}' needs something that is missing: {missing}")
