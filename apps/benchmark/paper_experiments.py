"""Rerun the paper's four experiments, print their mean misalignment, and draw them.

python apps/benchmark/paper_experiments.py [-o PNG] [--process-noise Q] [--share 0..1]
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from streamrir import misalignment_db, paper
from streamrir.simulation import Room, straight_path, white_noise


class Case(NamedTuple):
    title: str
    snr_db: float = np.inf
    omega: int = 1
    order: int = 1
    taps: int = 320


CASES = [
    Case("1: ideal"),
    *(Case(f"2: SNR {snr_db} dB", snr_db=snr_db) for snr_db in (6, 0, -6)),
    *(Case(f"3: Ω = {omega}", omega=omega) for omega in (2, 8, 32)),
    Case("4: second order", order=2, taps=576),
]


def run_case(case: Case, path: np.ndarray, process_noise: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each algorithm, the distance along the path and the misalignment there."""
    room, feed = Room(order=case.order), white_noise(len(path))
    echo = room.record(feed, path)
    noise_rms = float(echo.std() * 10 ** (-case.snr_db / 20))
    ends = [path[0], path[-1]]
    curves = {}
    for algorithm in paper.ALGORITHMS:
        samples, rirs = paper.track(
            algorithm,
            feed,
            echo + white_noise(len(path), noise_rms, seed=1),
            room.rir(ends[0], case.taps),
            room.rir(ends[1], case.taps),
            arrivals_s=[Room(order=1).arrivals(end)[0] for end in ends],  # first order only, as in the paper
            omega=case.omega,
            process_noise=process_noise,
            initial_covariance=process_noise,
            measurement_noise=noise_rms**2,
            fill_empty_rows=case.order > 1,
        )
        truth = [room.rir(position, case.taps) for position in path[samples]]
        curves[algorithm] = np.linalg.norm(path[samples] - path[0], axis=1), misalignment_db(rirs, truth)
    return curves


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("-o", "--output", default="paper-experiments.png")
    parser.add_argument("--process-noise", type=float, default=1e-3, help="the paper has 1e-3")
    parser.add_argument("--share", type=float, default=1.0, help="how much of the path to use, for a quick look")
    arguments = parser.parse_args()
    path = straight_path()
    path = path[: int(arguments.share * len(path))]

    figure = Figure(figsize=(13, 6), layout="constrained")
    print(f"{'Experiment':18}" + "".join(f"{name:>10}" for name in paper.ALGORITHMS))
    with warnings.catch_warnings(record=True) as overlaps:
        for case, axes in zip(CASES, figure.subplots(2, 4, sharex=True).flat, strict=True):
            curves = run_case(case, path, arguments.process_noise)
            print(f"{case.title:18}" + "".join(f"{errors.mean():10.1f}" for _, errors in curves.values()), flush=True)
            for curve in curves.values():
                axes.plot(*curve, linewidth=1)
            axes.set_title(f"Experiment {case.title}")
            axes.grid(alpha=0.3)
    for message in {str(each.message) for each in overlaps}:
        print("Note:", message)
    figure.supxlabel("Distance along the path (m)")
    figure.supylabel("Normalized misalignment (dB)")
    figure.legend(figure.axes[0].lines, paper.ALGORITHMS, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(arguments.output, dpi=110)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
