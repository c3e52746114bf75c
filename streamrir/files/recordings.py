"""What a live run records, which cannot be made again."""

import json
from itertools import count
from pathlib import Path
from typing import Any

RAW_FILES = ("feed.wav", "mic.wav")
ROUTE_FILE = "route.npz"
LIVE_INFO_FILE = "live.json"  # its run.json, once a replay has taken that name
FIELD_FILE = "field.json"  # which shows that a folder is a field's


def live_info(folder: Path) -> dict[str, Any] | None:
    """The run.json of the live run whose recording the folder holds, if it holds one."""
    return _if_live(folder / "run.json") or _if_live(folder / LIVE_INFO_FILE)


def is_raw_recording(path: Path) -> bool:
    path = path.resolve()
    return path.name.lower() in RAW_FILES and path.exists() and bool(live_info(path.parent))


def make_way_for_replay(folder: Path) -> list[str]:
    """Returns a note if the folder holds a recording, which stays."""
    if _if_live(folder / "run.json"):
        (folder / "run.json").replace(folder / LIVE_INFO_FILE)
    note = f"The folder keeps its live recording: {', '.join(RAW_FILES)} and {LIVE_INFO_FILE}."
    return [note] if live_info(folder) else []


def make_way_for_live(folder: Path) -> list[str]:
    """Move any earlier recording into a folder of its own, and return a note of it."""
    make_way_for_replay(folder)
    if not (earlier := [name for name in (*RAW_FILES, ROUTE_FILE, LIVE_INFO_FILE) if (folder / name).exists()]):
        return []
    aside = next(each for number in count(1) if not (each := folder / f"earlier-{number}").exists())
    aside.mkdir()
    for name in earlier:
        (folder / name).rename(aside / name)
    return [f"The recording that was in the folder is now in {aside}."]


def _if_live(path: Path) -> dict[str, Any] | None:
    try:
        info = json.loads(path.read_bytes())
        return info if "device" in info["source"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
