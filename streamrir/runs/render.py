"""Any sound, as a run's moving microphone would have heard it.

    heard(k) = Σᵢ wᵢ(k) Σₙ hᵢ(n) sound(k − dᵢ − n)

hᵢ and dᵢ are a snapshot and its delay. The weights are those of `Run.rir_at`, so the RIR changes with every sample.
"""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.basics.errors import InputError
from streamrir.basics.history import History
from streamrir.basics.resampling import Resampler
from streamrir.basics.signals import Array
from streamrir.files.audio import BlockQueue, FeedFile
from streamrir.files.output import WavWriter, check_output
from streamrir.files.pair import Progress
from streamrir.runs.reader import Run, interpolation
from streamrir.runs.writer import run_files

AT_REST_FRAMES = 2**16  # rendered at once, after the run's end


def render(run: Run, sound: FeedFile, output: Path, force: bool, progress: Progress | None = None) -> list[str]:
    """Write a channel for each microphone, at the sound's rate, until its last echo has died. Returns notes."""
    if not len(run.samples):
        raise InputError(f"{run.folder} holds no snapshots.")
    mix, notes = _mix(sound, run.loudspeakers)
    check_output(output, force, [sound.path, *run_files(run.folder)])
    rate, mics = run.samplerate, run.rirs.shape[1]
    frames = round(sound.duration_s * rate) + max(int(run.delays_samples[-1]), 0) + run.rirs.shape[-1] - 1
    queue = BlockQueue((block @ mix for block in sound.blocks(rate)), run.loudspeakers)
    resampler = Resampler(rate, sound.samplerate, mics)
    with WavWriter(output, sound.samplerate, mics) as writer:
        for heard in _heard(run, queue, frames):
            writer.write(resampler.process(heard))
            if progress:
                progress(writer.rows / sound.samplerate, frames / rate)
        writer.write(resampler.finish())
    if sound.duration_s > run.duration_s + 0.1:
        notes.append(f"The run lasts {run.duration_s:.2f} s; after that the microphone stays where it was.")
    if sound.samplerate > rate:
        notes.append(f"The run holds nothing above {rate / 2000:g} kHz; replay with --samplerate native to keep more.")
    return notes


def _mix(sound: FeedFile, loudspeakers: int) -> tuple[Array, list[str]]:
    """The (channels, loudspeakers) gains."""
    if sound.channels == loudspeakers == len(sound.taken):
        sound.columns = [each - 1 for each in sound.taken]  # even a silent one is a loudspeaker's
    channels = len(sound.columns)
    if channels == loudspeakers:
        return np.eye(channels, dtype=np.float32), []
    if 1 not in (channels, loudspeakers):
        raise InputError(
            f"{sound.path} has {channels} channels, and the run {loudspeakers} loudspeakers; use --feed-channel."
        )
    note = "Every loudspeaker plays the sound." if channels == 1 else "The sound's channels are mixed into one."
    return np.full((channels, loudspeakers), 1 / channels, np.float32), [note]


def _heard(run: Run, sound: BlockQueue, frames: int) -> Iterator[Array]:
    """(frames, mics), from each snapshot to the next."""
    taps, delays = run.rirs.shape[-1], run.delays_samples
    edges = np.unique(np.r_[0, run.samples + 1, run.samples[-1] + 1 : frames : AT_REST_FRAMES, frames].clip(0, frames))
    played = History(taps + int(np.ptp(delays) + np.diff(edges).max()), run.loudspeakers)
    for start, stop in pairwise(edges.tolist()):
        played.append(sound.take(max(stop - int(delays.min()) - played.end, 0)))
        near, weights = interpolation(run.samples, np.arange(start, stop))
        size = next_fast_len(taps + stop - start, real=True)
        spectra = {
            each: rfft(played.read(start - each - taps + 1, stop - each).T, size) for each in set(delays[near].tolist())
        }
        rirs = rfft(run.rirs[near].reshape(len(near), -1, run.loudspeakers, taps), size)
        echoes = irfft((rirs * np.array([spectra[each] for each in delays[near]])[:, None]).sum(axis=2), size)
        yield np.einsum("nmk,nk->km", echoes[..., taps - 1 : taps - 1 + stop - start], weights)
