"""Processor time in a reverberant room, beside an earlier release and other people's filters. Prints a Markdown table.

python apps/benchmark/speed.py [--baseline FOLDER] [--quick] [CASE ...]

FOLDER holds that release's `streamrir` package: git archive 9aa8dec streamrir | tar -x -C FOLDER
Each case runs a few times, in new processes. Every run does the same work in each call, so a call's quickest time
counts for the load. A machine's pace drifts within seconds, so within a run the two packages take short turns, and each
run gives a ratio of its own.
"""

import argparse
import gc
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE, Popen
from typing import NamedTuple, Self, cast

import numpy as np
from voices import babble

import streamrir
from streamrir.simulation import Room, straight_path, white_noise

SOURCES_M = (1.05, 2.98, 1.17), (3.4, 4.4, 1.5)
SNR_DB, MIC_SPACING_M = 40, 0.03
WALK_M = (3.6, 0.4, 1.6), (1.6, 5.3, 1.2)  # the paper's path is too short for more than a rail's speed
SECONDS, ORDER, REPEATS = 6, 6, 5
SETTLING_FRACTION = 0.25  # of a stream, that is not timed
CALLS_A_TURN = 25  # of a stream; with far fewer, each turn would begin with a cold cache
OFFLINE_TURNS = 3  # each is the whole recording


class Case(NamedTuple):
    title: str
    kind: str  # "adaptive", "lagged", "offline" or "canceller"
    samplerate: int = 16000
    taps: int = 512
    mics: int = 1
    loudspeakers: int = 1
    cores: int = 1
    scene: str = "moving"  # with white noise; or a "call", which is speech at rest; or its feed is "silent"
    speed_m_s: float = 0.1


CASES = {
    "adaptive": Case("`adaptive`, 512 taps at 16 kHz", "adaptive"),
    "adaptive-48k": Case("`adaptive`, 1024 taps at 48 kHz", "adaptive", 48000, 1024),
    "canceller": Case("`EchoCanceller` in a call at 16 kHz", "canceller", scene="call"),
    "canceller-48k": Case("`EchoCanceller` in a call at 48 kHz", "canceller", 48000, scene="call"),
    "canceller-silent": Case("`EchoCanceller` with a silent feed", "canceller", scene="silent"),
    "canceller-moving": Case("`EchoCanceller` in motion, at 16 kHz", "canceller"),
    "offline": Case("`smooth` offline, one microphone", "offline", cores=2),
    "offline-4": Case("`smooth` offline, four microphones", "offline", mics=4, cores=2),
    "offline-walk": Case("`smooth` offline, one microphone at 0.8 m/s", "offline", cores=2, speed_m_s=0.8),
    "lagged": Case("With a lag, 512 taps at 16 kHz", "lagged"),
    "lagged-48k": Case("With a lag, 1536 taps at 48 kHz", "lagged", 48000, 1536),
    "lagged-16": Case("With a lag, 16 microphones", "lagged", mics=16, cores=2),
    "lagged-stereo": Case("With a lag, two loudspeakers", "lagged", loudspeakers=2, cores=2),
}


Calls = list[tuple[float, float, float]]  # seconds of each: of processor time, on the clock, and of audio


class Timing(NamedTuple):
    load: float  # processor seconds for a second of audio
    wall: float  # likewise, on the clock
    slow_call: float  # the 99th percentile of a call's time, as a share of the audio that it is given

    @classmethod
    def of(cls, runs: Iterable[Calls]) -> Self:
        processor_s, clock_s, audio_s = np.min(list(runs), axis=0).T
        return cls(
            processor_s.sum() / audio_s.sum(), clock_s.sum() / audio_s.sum(), np.percentile(clock_s, 99) / audio_s[0]
        )


def record(case: Case, seconds: float, order: int) -> dict[str, np.ndarray]:
    start_m, end_m = straight_path()[[0, -1]] if case.speed_m_s <= 0.1 else WALK_M
    path = straight_path(start_m, end_m, case.speed_m_s, case.samplerate)[: int(seconds * case.samplerate)]
    feed = white_noise(len(path) * case.loudspeakers).reshape(len(path), -1)
    if case.scene != "moving":
        path, feed = path[:1] + 0 * path, babble(len(path), case.samplerate)[:, None]
    rooms = [Room(source_m=each, order=order, reflection=0.85, samplerate=case.samplerate) for each in SOURCES_M]
    paths = [path + np.array([MIC_SPACING_M * mic, 0, 0]) for mic in range(case.mics)]
    echo = np.transpose([sum(map(Room.record, rooms, feed.T, [each] * len(rooms))) for each in paths])
    return {
        "feed": feed.squeeze() * (case.scene != "silent"),
        "mic": echo + white_noise(echo.size, echo.std() * 10 ** (-SNR_DB / 20), 1).reshape(echo.shape),
    }


def turns_here(case: Case, feed: np.ndarray, mic: np.ndarray) -> Iterator[Calls]:
    """The first is not timed. With public names only, so that it runs on a release too."""
    rate, process, settling = case.samplerate, cast(Callable[..., object], streamrir.smooth), case.samplerate // 2
    turns = [[slice(None)]] * OFFLINE_TURNS
    if case.kind == "canceller":
        process, block = streamrir.EchoCanceller(rate).process, rate // 100
    elif case.kind != "offline":
        method = "smooth" if case.kind == "lagged" else "adaptive"
        process, block = streamrir.RIRStream(rate, case.taps, method=method).process, rate * 16 // 1000
    if case.kind != "offline":
        settling = int(SETTLING_FRACTION * len(feed)) // block * block
        pieces = [slice(at, at + block) for at in range(settling, len(feed), block)]
        turns = [pieces[at : at + CALLS_A_TURN] for at in range(0, len(pieces), CALLS_A_TURN)]

    def timed(piece: slice) -> tuple[float, float, float]:
        processor_s, clock_s = time.process_time(), time.perf_counter()
        process(feed[piece], mic[piece])
        return time.process_time() - processor_s, time.perf_counter() - clock_s, len(feed[piece]) / rate

    process(feed[:settling], mic[:settling])
    gc.collect()  # of what loading the loops left, which would take 0.1 s out of whichever call it fell in
    yield []
    for turn in turns:
        yield [*map(timed, turn)]


def time_by_turns(name: str, scene: Path, packages: list[Path | None]) -> list[Calls]:
    """One run of each package. A process takes a turn for each line that it is sent, and answers with the times."""
    with ExitStack() as stack:
        workers, runs = [], [Calls() for _ in packages]
        for package in packages:
            variables = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | ({"PYTHONPATH": str(package)} if package else {})
            line = [sys.executable, __file__, name, "--scene", str(scene)]
            workers.append(stack.enter_context(Popen(line, stdin=PIPE, stdout=PIPE, env=variables, text=True)))
        while True:
            for worker, calls in zip(workers, runs, strict=True):
                assert worker.stdin and worker.stdout
                print(file=worker.stdin, flush=True)
                if not (answer := worker.stdout.readline()):
                    sys.exit(f"The case {name} failed.")
                if (turn := json.loads(answer)) is None:
                    return runs
                calls += turn


def beside(now: list[Calls], before: list[Calls]) -> str:
    """The baseline's load, and the median and the range of the runs' ratios."""
    least, median, most = np.quantile(np.sum(before, axis=1)[:, 0] / np.sum(now, axis=1)[:, 0], (0, 0.5, 1))
    return f"{Timing.of(before).load:.2f}, or {median:.2f} times ({least:.2f} to {most:.2f})"


def peer_load(case: Case, feed: np.ndarray, mic: np.ndarray) -> float:
    """adafilt's Kalman filter beside the tracker, and SpeexDSP with as long a filter beside the canceller."""
    import peers

    frames = 300 if case.kind == "adaptive" else len(feed)
    step, began = peers.adafilt_kalman(feed, mic, np.zeros(case.taps), 1.0), time.process_time()
    if case.kind == "adaptive":
        for sample in range(frames):
            step(sample)
    else:
        peers.speex_cancel(feed[:frames], mic[:frames], case.samplerate, round(0.23 * case.samplerate))
    return (time.process_time() - began) * case.samplerate / frames


def row(name: str, baseline: Path | None, quick: bool) -> str:
    case, repeats = CASES[name], range(1 if quick else REPEATS)
    signals = record(case, 0.4, 1) if quick else record(case, SECONDS, ORDER)
    packages: list[Path | None] = [None, baseline] if baseline else [None]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(scene := Path(folder) / "scene.npz", feed=signals["feed"], mic=signals["mic"])
        runs, *before = map(list, zip(*(time_by_turns(name, scene, packages) for _ in repeats), strict=True))
    now = Timing.of(runs)
    peer = (
        min(peer_load(case, signals["feed"], signals["mic"][:, 0]) for _ in repeats)
        if case.kind in ("adaptive", "canceller")
        else 0
    )
    cells = [
        f"{now.load:.2f}",
        f"{now.wall:.2f}" * (case.cores > 1),
        f"{now.slow_call:.0%}" * bool(peer),
        beside(runs, *before) if before else "",
        (f"adafilt, {peer / now.load:.0f} times" if case.kind == "adaptive" else f"SpeexDSP, 1/{now.load / peer:.0f}")
        if peer
        else "",
    ]
    return f"| {case.title} | " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--baseline", type=Path, metavar="FOLDER")
    parser.add_argument("--quick", action="store_true", help="tiny scenes, only to see that everything runs")
    parser.add_argument("--scene", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(unknown)}")
    if arguments.baseline and not (arguments.baseline / "streamrir").is_dir():
        parser.error(f"{arguments.baseline} holds no streamrir package")
    if arguments.scene:
        case = CASES[arguments.cases[0]]
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: case.cores])
        turns = turns_here(case, **np.load(arguments.scene))
        for _ in sys.stdin:
            print(json.dumps(next(turns, None)), flush=True)
        return
    print("| Case | Load | On the clock, two cores | 99th percentile of a call | The baseline's load | A peer's load |")
    print("| --- " * 6 + "|")
    for name in arguments.cases or CASES:
        print(row(name, arguments.baseline, arguments.quick), flush=True)


if __name__ == "__main__":
    main()
