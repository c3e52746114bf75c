"""Whether paths, rooms and fields are as good as they claim, on scans that are drawn at random.

python apps/benchmark/scan_honesty.py [FIRST_SEED [COUNT]] [--fields]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from random_scans import RATE, Scan, draw
from scipy.fft import rfft, rfftfreq
from scipy.linalg import orthogonal_procrustes

from streamrir import locate, map_field
from streamrir.dsp.octaves import by_octave
from streamrir.field.field import Field
from streamrir.geometry.location import Location
from streamrir.machine import usable_cores

HOPEFUL_RATIO, WORST_ROW_RATIO = 3, 8  # of a path's error to its claim; and of any one row's
WRONG_WALL_M = 0.3  # and three times its claim, by which a wall's image misses every true one
HOPEFUL_DB, GOOD_ENOUGH_DB = 10, -30  # in an octave, as for a take
PLACES, ASIDE_M = 12, (0.05, 0.15)
SLID_SAMPLES = np.arange(-3, 3, 0.02)  # a drift or a jump that was measured a little wrong delays the RIRs as a whole


class Verdict(NamedTuple):
    words: str
    faults: list[str]
    figures: dict[str, float]  # empty if the scan was refused


class Axes(NamedTuple):
    """The turn, shift and mirroring that bring a path onto the truth."""

    matrix: np.ndarray
    shift_m: np.ndarray

    @classmethod
    def of(cls, found_m: np.ndarray, true_m: np.ndarray, is_scaled: bool, weights: np.ndarray) -> "Axes":
        """A log's scale is kept, so its own is not judged."""
        middles_m = [np.average(each, axis=0, weights=weights**2) for each in (found_m, true_m)]
        found_m, true_m = (found_m - middles_m[0]) * weights[:, None], (true_m - middles_m[1]) * weights[:, None]
        matrix, size = orthogonal_procrustes(found_m, true_m)
        matrix *= size / np.vdot(found_m, found_m) if is_scaled else 1
        return cls(matrix, middles_m[1] - middles_m[0] @ matrix)

    def to_truth(self, places_m: np.ndarray) -> np.ndarray:
        return places_m @ self.matrix + self.shift_m

    def from_truth(self, places_m: np.ndarray) -> np.ndarray:
        return (places_m - self.shift_m) @ np.linalg.inv(self.matrix)


def judged_path(scan: Scan, start_after_s: float | str = 0.0) -> Verdict:
    try:
        location = locate(scan.feed, scan.mic, RATE, scan.route, start_after_s=start_after_s)
    except ValueError as error:
        return Verdict(f"{scan.words}. {error}", [], {})
    true_m = scan.at(location.times_s)
    axes = Axes.of(location.positions_m, true_m, scan.route is not None, 1 / location.errors_m)
    errors_m = np.linalg.norm(axes.to_truth(location.positions_m) - true_m, axis=1)
    error_mm, claim_mm = (1000 * np.median(each) for each in (errors_m, location.errors_m))
    faults = ["too hopeful"] if error_mm > HOPEFUL_RATIO * claim_mm else []
    if (ratios := errors_m / np.maximum(location.errors_m, 1e-3)).max() > WORST_ROW_RATIO:
        faults.append(f"{1000 * errors_m[ratios.argmax()]:.0f} mm off at {location.times_s[ratios.argmax()]:.1f} s")
    figures = {"path, mm": error_mm, "claimed": claim_mm}
    if location.shape == "volume":
        figures |= _of_room(scan, location, axes)
        faults += ["a false wall"] if figures["false walls"] else []
    return Verdict(". ".join([scan.words, *(each[:70] for each in location.warnings)]), faults, figures)


def _of_room(scan: Scan, location: Location, axes: Axes) -> dict[str, float]:
    room = scan.emitters[0][0].room
    mirrored_m = [2 * wall_m - np.array(room.source_m) for wall_m in (0, np.array(room.size_m))]
    images_m = np.concatenate([np.where(np.eye(3), each, room.source_m) for each in mirrored_m])
    own = [each for each in location.sources if each.loudspeaker == 1]
    loudspeaker_m = next(axes.to_truth(np.array(each.position_m)) for each in own if each.kind == "loudspeaker")
    walls = [each for each in own if each.kind == "wall"]
    misses_m = [np.linalg.norm(images_m - axes.to_truth(np.array(each.position_m)), axis=1).min() for each in walls]
    false = sum(miss_m > max(WRONG_WALL_M, 3 * each.error_m) for miss_m, each in zip(misses_m, walls, strict=True))
    return {
        "loudspeaker, cm": 100 * np.linalg.norm(loudspeaker_m - room.source_m),
        "walls": len(walls) - false,
        "false walls": false,
    }


def judged_field(scan: Scan, start_after_s: float | str = 0.0) -> Verdict:
    try:
        field = map_field(scan.feed, scan.mic, scan.route, RATE, start_after_s=start_after_s)
    except ValueError as error:
        return Verdict(f"{scan.words}. {error}", [], {})
    true_m = scan.at(np.linspace(0, field.info["duration_s"], len(field.path)))
    is_scaled = scan.route is not None
    axes = Axes.of(field.path, true_m, is_scaled, np.ones(len(true_m)))
    axes = Axes.of(
        field.path, true_m, is_scaled, 1 / np.maximum(np.linalg.norm(axes.to_truth(field.path) - true_m, axis=1), 2e-3)
    )
    random = np.random.default_rng(0)
    on_path_m = true_m[np.linspace(0.15 * len(true_m), 0.85 * len(true_m), PLACES).astype(int)]
    steps_m = random.standard_normal((PLACES, 3))
    steps_m *= random.uniform(*ASIDE_M, (PLACES, 1)) / np.linalg.norm(steps_m, axis=1, keepdims=True)
    faults = []
    figures = dict[str, float]()
    for name, places_m in {"on the path": on_path_m, "beside it": on_path_m + steps_m}.items():
        errors, truths = _spectra(scan, field, places_m, axes.from_truth(places_m))
        true_db = np.median(10 * np.log10(by_octave(errors, RATE) / by_octave(truths, RATE)), axis=0)
        claimed_db = np.median(field.uncertainty_db_at(axes.from_truth(places_m))[:, 0], axis=0)
        for at in np.flatnonzero(true_db > np.maximum(claimed_db + HOPEFUL_DB, GOOD_ENOUGH_DB)):
            faults.append(f"{name}, {field.info['octaves_hz'][at]} Hz is {true_db[at]:.0f} for {claimed_db[at]:.0f}")
        figures |= {f"{name}, dB": true_db.mean(), f"{name}, claimed": claimed_db.mean()}
    return Verdict(". ".join([scan.words, *(each[:70] for each in field.warnings)]), faults, figures)


def _spectra(scan: Scan, field: Field, true_places_m: np.ndarray, places_m: np.ndarray) -> np.ndarray:
    """(2, places, bins): the power of the first microphone's error, and of the truth."""
    found = field.rir_at(places_m)[:, 0].reshape(len(places_m), len(scan.emitters), -1)
    truths = rfft([scan.rirs(each, RATE // 2) for each in true_places_m], 2 * RATE)
    turns = -2j * np.pi * rfftfreq(2 * RATE)
    founds = rfft(found, 2 * RATE) * np.exp(turns * (field.info["delay_samples"] - scan.latency))
    products = np.sum(founds * truths.conj(), axis=(0, 1))
    founds *= np.exp(turns * SLID_SAMPLES[(np.exp(np.outer(SLID_SAMPLES, turns)) @ products).real.argmax()])
    return np.sum(np.abs([founds - truths, truths]) ** 2, axis=2)


def _of_seed(seed: int, of_field: bool) -> Verdict:
    """Every other log must have its start found."""
    start_after_s = "auto" if seed % 2 else 0.0
    return judged_field(draw(seed, turns=False), start_after_s) if of_field else judged_path(draw(seed), start_after_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=60)
    parser.add_argument("--fields", action="store_true", help="judge `map`, and not `locate`")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    verdicts = []
    with ProcessPoolExecutor(usable_cores()) as pool:
        for seed, verdict in zip(seeds, pool.map(partial(_of_seed, of_field=arguments.fields), seeds), strict=True):
            figures = "".join(f"{each:6.1f}" for each in verdict.figures.values())
            print(f"{seed:5}{figures:30}  {verdict.words}", *(f"FAULT: {each}." for each in verdict.faults), flush=True)
            verdicts.append(verdict)
    refused = sum(not each.figures for each in verdicts)
    print(
        f"\n{len(verdicts)} scans: {refused} refused, and {sum(bool(each.faults) for each in verdicts)} with a fault.\n"
    )
    print("| | 10% | Median | 90% |\n| --- | --- | --- | --- |")
    for name in dict.fromkeys(name for each in verdicts for name in each.figures):
        values = np.percentile([each.figures[name] for each in verdicts if name in each.figures], [10, 50, 90])
        print(f"| {name} | " + " | ".join(f"{each:.1f}" for each in values) + " |")


if __name__ == "__main__":
    main()
