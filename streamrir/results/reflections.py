"""The tracks of a run's early reflections, and their table."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.motion.arrivals import FLOOR_DB, MOST_ARRIVALS, Arrival, find_arrivals
from streamrir.motion.tracks import Track, find_tracks
from streamrir.results.analysis import run_columns
from streamrir.runs.reader import Run, first_taps

TRACKED_S = 0.1  # later, reflections are too dense to tell apart
ERROR_MARGIN = 16.0  # of a peak's power over a tap's expected error, which alone reaches that in one of 3000 places
COLUMNS = ("mic", "loudspeaker", "reflection", "arrival_s", "level_db", "delay_rate", "seen")


def reflection_tracks(run: Run, snapshots: Array, mic: int, loudspeaker: int) -> list[Track]:
    """Through these snapshots, on the time origin of their `first_taps`. The channels are counted from 1."""
    rate = run.samplerate
    taps = run.rirs.shape[-1]
    early = min(taps, round(TRACKED_S * rate))
    firsts = first_taps(run, snapshots)

    def arrivals() -> Iterator[list[Arrival]]:
        for snapshot, first in zip(snapshots, firsts, strict=True):
            rirs = run.rirs[snapshot, mic - 1].reshape(-1, taps).astype(float)
            error = np.vdot(rirs, rirs) * 10 ** (run.uncertainty_db[snapshot, mic - 1] / 10) / (early * len(rirs))
            found = find_arrivals(rirs[loudspeaker - 1, :early], np.zeros(early), rate, FLOOR_DB, MOST_ARRIVALS)
            plain = [each for each in found if each.amplitude**2 > ERROR_MARGIN * error]
            yield [each._replace(time_s=each.time_s + first / rate) for each in plain]

    return find_tracks(run.times_s[snapshots], arrivals())


def write_tracks(path: Path, run: Run, by_channel: dict[tuple[int, int], list[Track]], times_s: Array | None) -> None:
    """A row for each track at each of these times that it spans, or at each of its snapshots."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*run_columns(run, run.times_s[:1]), *COLUMNS])
        for channel, tracks in by_channel.items():
            for number, track in enumerate(tracks, 1):
                own_s = track.times_s if times_s is None else times_s
                own_s = own_s[(track.times_s[0] <= own_s) & (own_s <= track.times_s[-1])]
                places = np.transpose(list(run_columns(run, own_s).values()))
                values = (np.interp(own_s, track.times_s, each) for each in track[1:])
                for place, arrival_s, level_db, rate, seen in zip(places, *values, strict=True):
                    cells = f"{arrival_s:.6f}", f"{level_db:.1f}", f"{rate:.6f}", round(seen)
                    writer.writerow([*(f"{each:.4f}" for each in place), *channel, number, *cells])
