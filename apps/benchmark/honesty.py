"""How often, and by how much, the uncertainty is too hopeful or too cautious, on takes that are drawn at random.

python apps/benchmark/honesty.py [FIRST_SEED [COUNT]]
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from random_takes import BRIEF_FLAWS, METHODS, Take, draw
from scipy.fft import rfft, rfftfreq

from streamrir import replay
from streamrir.dsp.octaves import by_octave, edges_hz
from streamrir.machine import usable_cores
from streamrir.runs.reader import Run
from streamrir.simulation.flaws import recorded_samples

HOPEFUL_DB, HOPEFUL_OCTAVE_DB, CAUTIOUS_DB = 6, 10, 10
GOOD_ENOUGH_DB = -30  # with less error, too hopeful a claim misleads nobody
FAINT_OCTAVE = 1e-3  # of the RIRs' energy; one with less is not judged
MOMENTS = 15
NEAR_FLAW_S = (-0.3, 0.9)  # is not judged, and nor is the first second
SLID_SAMPLES = np.arange(-1, 1.01, 0.02)  # a drift that was measured a little wrong delays the RIRs as a whole


class Verdict(NamedTuple):
    """Medians over the take, of the microphone whose claim is the most hopeful."""

    words: str
    true_db: float
    claimed_db: float
    faults: list[str]


def judged(take: Take) -> Verdict:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        soundfile.write(folder / "feed.wav", take.feed, take.samplerate, "FLOAT")
        soundfile.write(folder / "mic.wav", take.mic, take.samplerate, "PCM_24")
        return _verdict(take, replay(folder / "feed.wav", folder / "mic.wav", folder / "run", **take.options))


def _verdict(take: Take, run: Run) -> Verdict:
    rate = take.samplerate
    played = np.arange(rate + max(-take.latency, 0), len(take.feed) - rate // 5)
    recorded = recorded_samples(played + take.latency, rate, take.flaws)
    is_judged = np.ones(len(played), bool)
    for flaw in take.flaws:
        since_s = recorded / rate - flaw.start_s
        is_near = (NEAR_FLAW_S[0] < since_s) & (since_s < NEAR_FLAW_S[1])
        is_judged &= ~(is_near & (flaw.kind in (*BRIEF_FLAWS, "jump")))
    wanted = recorded[is_judged][np.linspace(0, is_judged.sum() - 1, MOMENTS).astype(int)]
    snapshots = np.abs(run.samples[:, None] - wanted).argmin(axis=0)
    samples = played[np.searchsorted(recorded, run.samples[snapshots]).clip(max=len(played) - 1)]
    errors, truths = np.stack([_spectra(take, run, *each) for each in zip(snapshots, samples, strict=True)], axis=1)

    true_db = np.median(10 * np.log10(errors.sum(axis=2) / truths.sum(axis=2)), axis=0)
    claimed_db = np.median(run.uncertainty_db[snapshots], axis=0)
    octaves_db = np.median(10 * np.log10(by_octave(errors, rate) / by_octave(truths, rate)), axis=0)
    octave_claims_db = np.median(np.asarray(run.octave_uncertainty_db)[snapshots], axis=0)
    shares = by_octave(truths.sum(axis=0), rate) * np.diff(edges_hz(rate)) / (rate / 2)
    is_loud = shares > FAINT_OCTAVE * shares.sum(axis=1, keepdims=True)

    faults = ["worse than nothing"] if true_db.max() > 0.5 else []
    if sum(each.kind == "jump" for each in run.events) > sum(each.kind == "jump" for each in take.flaws):
        faults.append("a false jump")
    if np.any(true_db > np.maximum(claimed_db + HOPEFUL_DB, GOOD_ENOUGH_DB)):
        faults.append("too hopeful")
    is_hopeful = is_loud & (octaves_db > np.maximum(octave_claims_db + HOPEFUL_OCTAVE_DB, GOOD_ENOUGH_DB))
    for mic, at in np.argwhere(is_hopeful)[:2]:
        faults.append(
            f"{run.info['octaves_hz'][at]} Hz is {octaves_db[mic, at]:.0f} for {octave_claims_db[mic, at]:.0f}"
        )
    worst = np.argmax(true_db - claimed_db)
    return Verdict(take.words, float(true_db[worst]), float(claimed_db[worst]), faults)


def _spectra(take: Take, run: Run, snapshot: int, sample: int) -> np.ndarray:
    """(2, mics, bins): the power of a snapshot's error, and of the truth. Sound before tap 0 counts as error."""
    rate = take.samplerate
    drift = sum(1e-6 * each.amount for each in take.flaws if each.kind == "clock")
    is_taken_out = any("was taken out" in each for each in run.info["notes"])
    slid = (drift - 1e-6 * (run.info["clock_ppm"] or 0) * is_taken_out) * (sample + take.latency)
    jumps = [each for each in take.flaws if each.kind == "jump"]
    latency = int(recorded_samples(np.array(sample + take.latency), rate, jumps)) - sample + slid
    first = int(run.delays_samples[snapshot]) - round(latency)  # the truth's lag at tap 0
    found = np.reshape(run.rirs[snapshot], (len(take.paths_m), len(take.rooms), -1))
    truth = take.rirs(sample, max(first + found.shape[2], rate // 16))
    size = 2 ** int(np.log2(2 * rate))
    stop = max(first + found.shape[2], np.abs(truth).argmax(axis=2).min() + 8)
    truths = rfft(truth[..., :stop], size)
    turns = -2j * np.pi * rfftfreq(size)
    founds = rfft(found, size) * np.exp(turns * (first + round(latency) - latency))
    if drift:
        products = np.sum(founds * truths.conj(), axis=(0, 1))
        founds *= np.exp(turns * SLID_SAMPLES[(np.exp(np.outer(SLID_SAMPLES, turns)) @ products).real.argmax()])
    return np.sum(np.abs([founds - truths, truths]) ** 2, axis=2)


def _of_seed(seed: int) -> Verdict:
    return judged(draw(seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=400)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    by_method: dict[str, list[Verdict]] = {name: [] for name in METHODS}
    with ProcessPoolExecutor(usable_cores()) as pool:
        for seed, verdict in zip(seeds, pool.map(_of_seed, seeds), strict=True):
            words, true_db, claimed_db, faults = verdict
            print(
                f"{seed:5}{true_db:7.1f}{claimed_db:7.1f}  {words}", *(f"FAULT: {each}." for each in faults), flush=True
            )
            by_method[words.partition(",")[0]].append(verdict)
    print(f"\n| Method | Takes | With a fault | Over {CAUTIOUS_DB} dB too cautious | Truth less claim: 5%, 50%, 95% |")
    print("| --- | --- | --- | --- | --- |")
    for name, verdicts in by_method.items():
        excess_db = np.array([each.true_db - each.claimed_db for each in verdicts])
        faulty = sum(bool(each.faults) for each in verdicts)
        quantiles = ", ".join(f"{each:+.1f}" for each in np.percentile(excess_db, [5, 50, 95]))
        print(f"| {name} | {len(verdicts)} | {faulty} | {np.sum(excess_db < -CAUTIOUS_DB)} | {quantiles} dB |")


if __name__ == "__main__":
    main()
