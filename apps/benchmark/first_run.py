"""Seconds on the clock for a command's first run, with nothing compiled, and for its second. Prints a Markdown table.

python apps/benchmark/first_run.py [--baseline FOLDER] [CASE ...]

FOLDER holds an earlier release's `streamrir` package, as for speed.py.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PAIR = [str(Path(__file__).resolve().parents[2] / "assets/demo" / name) for name in ("feed.wav", "mic.wav")]
REPLAY = ["replay", *PAIR, "-o", "run"]
CASES = {
    "replay": ("`replay`", REPLAY),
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--baseline", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(unknown)}")
    if arguments.baseline and not (arguments.baseline / "streamrir").is_dir():
        parser.error(f"{arguments.baseline} holds no streamrir package")
    print("| Command | First run | Second run | The baseline's first run |\n" + "| --- " * 4 + "|")
    for title, line in (CASES[name] for name in arguments.cases or CASES):
        (first, second), baseline = seconds_of_runs(line, None, 2), ""
        if arguments.baseline:
            (before,) = seconds_of_runs(line, arguments.baseline.resolve(), 1)
            baseline = f"{before:.0f} s, or {before / first:.2f} times"
        print(f"| {title} | {first:.0f} s | {second:.1f} s | {baseline} |", flush=True)


if __name__ == "__main__":
    main()
