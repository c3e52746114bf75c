"""The true RIRs that `simulate` stores."""

import zipfile
from pathlib import Path

import numpy as np

from streamrir.dsp.resampling import resample_rir
from streamrir.dsp.signals import Array, as_samplerate
from streamrir.dsp.taps import resized
from streamrir.files.audio import AudioFile, check_is_file
from streamrir.report.errors import InputError

FURTHEST_S = 0.5  # from a true RIR to the time that it stands for


class Truth:
    def __init__(self, path: Path) -> None:
        check_is_file(path)
        try:
            with np.load(path, allow_pickle=False) as stored:
                samples, self._rirs, rate = stored["samples"], stored["rirs"], stored.get("samplerate")
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} is not the truth.npz of `streamrir simulate`.") from None
        # Version 0.1.0 stored no rate, but wrote the recording beside it.
        self._samplerate = (
            AudioFile(path.with_name("mic.wav")).samplerate if rate is None else as_samplerate(rate.item())
        )
        self._path, self._times_s = path, samples / self._samplerate

    def nearest_s(self, time_s: float, last_s: float) -> float:
        distances = np.where(self._times_s <= last_s, np.abs(self._times_s - time_s), np.inf)
        if not distances.min(initial=np.inf) <= max(FURTHEST_S, np.diff(self._times_s).max(initial=0)):
            raise InputError(f"{self._path} holds no RIR near {time_s:.2f} s; is it of another scene?")
        return float(self._times_s[distances.argmin()])

    def rirs_at(self, time_s: float, samplerate: int, delay: int, shape: tuple[int, ...]) -> Array:
        """(loudspeakers, taps), from `delay` on."""
        rirs = np.atleast_2d(self._rirs[np.abs(self._times_s - time_s).argmin()])
        if len(rirs) != shape[0]:
            raise InputError(
                f"{self._path} has {len(rirs)} loudspeakers, and the run {shape[0]}; is it of another scene?"
            )
        rirs = resample_rir(rirs.T.astype(float), self._samplerate, samplerate).T
        return resized(np.pad(rirs, ((0, 0), (max(-delay, 0), 0)))[:, max(delay, 0) :], shape[1])
