"""Any sound, as a moving microphone would have heard it.

    heard(k) = Σᵢ wᵢ(k) Σₙ hᵢ(n) sound(k − dᵢ − n)

hᵢ and dᵢ are a snapshot and its delay. The weights are those of `Run.rir_at`, so the RIR changes with every sample.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.dsp.history import History
from streamrir.dsp.resampling import Resampler
from streamrir.dsp.signals import Array, Channels
from streamrir.files.audio import BlockQueue, FeedFile
from streamrir.files.output import WavWriter
from streamrir.files.pair import Progress
from streamrir.report.errors import InputError
from streamrir.results.selection import channels_of
from streamrir.runs.reader import Run, interpolation

AT_REST_FRAMES = 2**16  # rendered at once, after the run's end


class Snapshots(NamedTuple):
    """Of a run, or along a route through a field."""

    samples: Array
    delays_samples: Array
    rirs_of: Callable[[list[int]], Array]
    channels: Channels
    taps: int
    samplerate: int


def snapshots_of(run: Run) -> Snapshots:
    if not len(run.samples):
        raise InputError(f"{run.folder} holds no snapshots.")
    taps = run.rirs.shape[-1]
    return Snapshots(run.samples, run.delays_samples, run.rirs.__getitem__, channels_of(run), taps, run.samplerate)


def render(snapshots: Snapshots, sound: FeedFile, output: Path, progress: Progress | None = None) -> list[str]:
    """Write a channel for each microphone, at the sound's rate, until its last echo has died. Returns notes."""
    rate, (mics, loudspeakers) = snapshots.samplerate, snapshots.channels
    mix, notes = _mix(sound, loudspeakers)
    frames = round(sound.duration_s * rate) + max(int(snapshots.delays_samples[-1]), 0) + snapshots.taps - 1
    queue = BlockQueue((block @ mix for block in sound.blocks(rate)), loudspeakers)
    resampler = Resampler(rate, sound.samplerate, mics)
    with WavWriter(output, sound.samplerate, mics) as writer:
        for heard in _heard(snapshots, queue, frames):
            writer.write(resampler.process(heard))
            if progress:
                progress(writer.rows / sound.samplerate, frames / rate)
        writer.write(resampler.finish())
    if sound.duration_s > (lasts_s := snapshots.samples[-1] / rate) + 0.1:
        notes.append(f"The move lasts {lasts_s:.2f} s; after that the microphone stays where it was.")
    if sound.samplerate > rate:
        notes.append(
            f"The RIRs hold nothing above {rate / 2000:g} kHz. If the mic had more, replay it with --samplerate native."
        )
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
            f"{sound.path} has {channels} channels, and the RIRs {loudspeakers} loudspeakers; use --feed-channel."
        )
    note = "Every loudspeaker plays the sound." if channels == 1 else "The sound's channels are mixed into one."
    return np.full((channels, loudspeakers), 1 / channels, np.float32), [note]


def _heard(snapshots: Snapshots, sound: BlockQueue, frames: int) -> Iterator[Array]:
    """(frames, mics), from each snapshot to the next."""
    samples, delays, rirs_of, (_, loudspeakers), taps, _ = snapshots
    edges = np.unique(np.r_[0, samples + 1, samples[-1] + 1 : frames : AT_REST_FRAMES, frames].clip(0, frames))
    played = History(taps + int(np.ptp(delays) + np.diff(edges).max()), loudspeakers)
    for start, stop in pairwise(edges.tolist()):
        played.append(sound.take(max(stop - int(delays.min()) - played.end, 0)))
        near, weights = interpolation(samples, np.arange(start, stop))
        size = next_fast_len(taps + stop - start, real=True)
        distinct = set(delays[near].tolist())
        spectra = {each: rfft(played.read(start - each - taps + 1, stop - each).T, size) for each in distinct}
        rirs = rfft(rirs_of(near).reshape(len(near), -1, loudspeakers, taps), size)
        echoes = irfft((rirs * np.array([spectra[each] for each in delays[near]])[:, None]).sum(axis=2), size)
        yield np.einsum("nmk,nk->km", echoes[..., taps - 1 : taps - 1 + stop - start], weights)
