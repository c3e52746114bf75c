"""Seconds on the clock for a command's first run, with nothing compiled, and for its second. Prints a Markdown table.

python apps/benchmark/first_run.py [--baseline FOLDER] [--repeats N] [CASE ...]

FOLDER holds an earlier release's `streamrir` package, as for speed.py. The two take turns, and the medians count.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

PAIR = [str(Path(__file__).resolve().parents[2] / "assets/demo" / name) for name in ("feed.wav", "mic.wav")]
REPLAY = ["replay", *PAIR, "-o", "run"]
CASES = {
    "replay": ("`replay`", REPLAY),
    "paper": ("`replay --method paper`", [*REPLAY, "--method", "paper"]),
    "smooth": ("`replay --method smooth`", [*REPLAY, "--method", "smooth"]),
    "demo": ("`demo`", ["demo"]),
}


def seconds_of_runs(arguments: list[str], package: Path | None, runs: int) -> list[float]:
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder} | ({"PYTHONPATH": str(package)} if package else {})
        for _ in range(runs):
            began, line = time.perf_counter(), [sys.executable, "-m", "streamrir", *arguments, "--force"]
            subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True)
            seconds.append(time.perf_counter() - began)
    return seconds


def row(title: str, line: list[str], baseline: Path | None, repeats: int) -> str:
    turns = [
        seconds_of_runs(line, None, 2) + (seconds_of_runs(line, baseline.resolve(), 1) if baseline else [])
        for _ in range(repeats)
    ]
    (first, second, *before), beside = map(median, zip(*turns, strict=True)), ""
    if before:
        ratios = [each[2] / each[0] for each in turns]
        beside = f"{before[0]:.0f} s, or {median(ratios):.2f} times ({min(ratios):.2f} to {max(ratios):.2f})"
    return f"| {title} | {first:.0f} s | {second:.1f} s | {beside} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--baseline", type=Path, metavar="FOLDER")
    parser.add_argument("--repeats", type=int, default=5, choices=range(1, 100), metavar="N")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(unknown)}")
    if arguments.baseline and not (arguments.baseline / "streamrir").is_dir():
        parser.error(f"{arguments.baseline} holds no streamrir package")
    print("| Command | First run | Second run | The baseline's first run |\n" + "| --- " * 4 + "|")
    for title, line in (CASES[name] for name in arguments.cases or CASES):
        print(row(title, line, arguments.baseline, arguments.repeats), flush=True)


if __name__ == "__main__":
    main()
