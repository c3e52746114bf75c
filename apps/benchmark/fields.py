"""The accuracy, honesty and cost of `streamrir map` on scans of a simulated room, as a Markdown table.

python apps/benchmark/fields.py [--quick] [SCAN ...]

The load is that of the whole command, start-up and the search for the log's offset included.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from streamrir import misalignment_db, open_field
from streamrir.dsp.octaves import by_octave  # internal, as are the next two: what `simulate` and the summary use
from streamrir.files.routes import write_log
from streamrir.simulation import Room, white_noise
from streamrir.simulation.scans import LOG_RATE_HZ, scan_path

START_M, SNR_DB, LATE_S, JITTER_M, PLACES = np.array([2.4, 1.9, 1.3]), 40, 0.3137, 2e-4, 20
LOWEST_HZ, HIGHEST_FRACTION = 50, 0.42  # of what the loudspeaker plays; the second is of the sample rate
# A small process in between, as a child's peak memory begins at its parent's.
METER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)"""


class Scan(NamedTuple):
    title: str
    shape: str
    span_m: tuple[float, float, float]
    passes: int
    speed_m_s: float
    samplerate: int = 16000
    order: int = 14
    repeats: int = 1  # of the whole recording


SCANS = {
    "line-6": Scan("A line of 0.6 m, 6 passes at 0.6 m/s", "line", (0.6, 0, 0), 6, 0.6),
    "line-16": Scan("The same, 16 passes", "line", (0.6, 0, 0), 16, 0.6),
    "line-long": Scan("That recording, ten times over", "line", (0.6, 0, 0), 16, 0.6, repeats=10),
    "plane": Scan("A square of 0.3 m, up to 0.4 m/s", "plane", (0.3, 0.3, 0), 24, 0.4, 8000),
    "circle": Scan("A turntable of 0.1 m radius, twice round", "circle", (0.2, 0, 0), 2, 0.15, 48000, 8),
}


def in_band(signals: np.ndarray, samplerate: int) -> np.ndarray:
    """The simulated loudspeaker plays from 0 Hz to the Nyquist frequency, as no real one does."""
    size = signals.shape[-1] + samplerate
    hertz = np.fft.rfftfreq(size, 1 / samplerate)
    return np.fft.rfft(signals.astype(float), size) * ((hertz > LOWEST_HZ) & (hertz < HIGHEST_FRACTION * samplerate))


def record(scan: Scan, room: Room, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Returns places to score at: in metres, and as the field takes them."""
    rate, random = scan.samplerate, np.random.default_rng(0)
    path, azimuths = scan_path(scan.shape, START_M + np.outer([0, 1], scan.span_m), scan.passes, scan.speed_m_s, rate)
    feed = white_noise(len(path)) * (np.arange(len(path)) < len(path) - (scan.repeats > 1) * 0.4 * rate)
    mic = np.tile(room.record(feed, path), scan.repeats)
    soundfile.write(folder / "feed.wav", np.tile(feed, scan.repeats), rate, "FLOAT")
    soundfile.write(folder / "mic.wav", mic + white_noise(len(mic), mic.std() * 10 ** (-SNR_DB / 20), 1), rate, "FLOAT")
    rows = np.arange(round(LATE_S * rate), len(mic), rate // LOG_RATE_HZ)
    logged = path[rows % len(path)] + random.normal(0, JITTER_M, (len(rows), 3)) * np.not_equal(scan.span_m, 0)
    write_log(folder / "log.csv", (rows - rows[0]) / rate, logged if azimuths is None else azimuths[rows % len(path)])
    if azimuths is not None:
        return path[samples := random.integers(len(path), size=PLACES)], azimuths[samples]
    return (places := START_M + random.uniform(0.1, 0.9, (PLACES, 3)) * scan.span_m), places


def row(scan: Scan) -> str:
    room, rate = Room((5, 6, 3), (1.05, 4.0, 1.5), scan.order, 0.85, scan.samplerate), scan.samplerate
    with tempfile.TemporaryDirectory() as name:
        places_m, places = record(scan, room, Path(name))
        offset = "auto" if scan.repeats == 1 else round(LATE_S * rate) / rate  # each repeat would fit as well
        line = f"-m streamrir map feed.wav mic.wav --route log.csv --start-after {offset} -o field".split()
        usage = subprocess.check_output([sys.executable, "-c", METER, sys.executable, *line], cwd=name)
        processor_s, memory = map(float, usage.split()[-2:])
        field = open_field(Path(name) / "field")
    info, first = field.info, rate + field.info["delay_samples"]
    true = in_band(np.array([np.pad(room.rir(each, rate), rate)[first:][: info["taps"]] for each in places_m]), rate)
    found = in_band(field.rir_at(places)[:, 0], rate)
    wrong, whole = (by_octave(np.abs(each) ** 2, rate) for each in (found - true, true))
    hopes_db = (10 * np.log10(wrong / whole) - field.uncertainty_db_at(places)[:, 0])[:, :-1]
    cells = [
        f"{info['duration_s']:.0f} s at {rate / 1000:g} kHz",
        f"{misalignment_db(found.view(float), true.view(float)).mean():.1f}",
        f"{hopes_db.min():.1f} to {hopes_db.max():.1f}",
        f"{1000 * abs(info['start_after_s'] - round(LATE_S * rate) / rate):.1f} ms" if scan.repeats == 1 else "Given",
        f"{processor_s / info['duration_s']:.1f}",
        f"{memory / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB",
    ]
    return f"| {scan.title} | " + " | ".join(cells).replace("-", "−") + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", nargs="*", metavar="SCAN", help=", ".join(SCANS))
    parser.add_argument("--quick", action="store_true", help="a simple room at 4 kHz, only to see that it runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.scans) - set(SCANS):
        parser.error(f"no scan is called {', '.join(unknown)}")
    print(
        "| Scan | Audio | Misalignment | Truth less uncertainty | Offset's error | Load | Memory |\n"
        + "| --- " * 7
        + "|"
    )
    for scan in map(SCANS.__getitem__, arguments.scans or SCANS):
        print(row(scan._replace(samplerate=4000, order=3) if arguments.quick else scan), flush=True)


if __name__ == "__main__":
    main()
