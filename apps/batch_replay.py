"""Replay every NAME_feed.* and NAME_mic.* pair in a folder, on all cores. NAME_route.csv is used if it is there.

python apps/batch_replay.py FOLDER -o RUNS [--method adaptive|paper|smooth] [--taps N] [--force]
"""

import argparse
import os
import re
import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import streamrir

PART = re.compile(r"(.+)[_-](?:(feed|mic)\.(?:wav|flac|ogg|aiff?|w64|rf64|caf)|(route)\.csv)", re.IGNORECASE)


def find_pairs(folder: Path) -> dict[str, dict[str, Path]]:
    pairs: dict[str, dict[str, Path]] = defaultdict(dict)
    for path in sorted(folder.resolve().iterdir()):
        if not path.name.startswith(".") and (match := PART.fullmatch(path.name)):
            pairs[match[1]][(match[2] or match[3]).lower()] = path
    return pairs


def replay(files: dict[str, Path], run: Path, flags: list[str]) -> tuple[bool, str]:
    """Each pair gets a process of its own, so that not even a crash can stop the others."""
    if missing := {"feed", "mic"} - set(files):
        return False, f"there is no {' or '.join(sorted(missing))} file"
    route = ["--route", str(files["route"])] if "route" in files else []
    command = ["replay", str(files["feed"]), str(files["mic"]), f"--output={run}", *route, *flags]
    done = subprocess.run([sys.executable, "-m", "streamrir", *command], capture_output=True, text=True)
    if done.returncode:
        return False, (done.stderr.splitlines() or [f"exit status {done.returncode}"])[-1]
    result = streamrir.open_run(run)
    summary = f"echo reduction {np.median(result.echo_reduction_db):.1f} dB"
    return True, "\n    warning: ".join([summary, *result.warnings])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments, flags = parser.parse_known_args()  # any other flag goes to `streamrir replay`
    if not arguments.folder.is_dir() or not (pairs := find_pairs(arguments.folder)):
        sys.exit(f"{arguments.folder} holds no files named NAME_feed.wav and NAME_mic.wav.")

    failures = 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = pool.map(lambda name: replay(pairs[name], arguments.output / name, flags), pairs)
        for name, (worked, message) in zip(pairs, results, strict=True):
            print(f"{name}: {'' if worked else 'FAILED, '}{message}", flush=True)
            failures += not worked
    print(f"{len(pairs) - failures} of {len(pairs)} pairs replayed into {arguments.output}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
