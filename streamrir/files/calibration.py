"""A measurement microphone's calibration, in the text form that its makers supply."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from streamrir.dsp.signals import Array
from streamrir.files.text import as_number, read_text
from streamrir.report.errors import InputError

MOST_DB = 40.0  # no microphone is off by more; a level in dB SPL or dBV is no calibration
RINGING_S = 0.5  # of the correction, at most


class Calibration(NamedTuple):
    """The microphone's own response. Beyond its first and last frequency it stays as it is there."""

    hertz: Array
    gains_db: Array

    def taken_out(self, rirs: Array, samplerate: int) -> Array:
        """Of (..., taps). A microphone is all but minimum-phase, so the cepstrum gives its phase."""
        size = 2 * next_fast_len((rirs.shape[-1] + round(RINGING_S * samplerate)) // 2, real=True)
        hertz = np.maximum(rfftfreq(size, 1 / samplerate), self.hertz[0])
        cepstrum = irfft(np.interp(np.log(hertz), np.log(self.hertz), self.gains_db) * (-np.log(10) / 20))
        cepstrum[1 : size // 2] *= 2
        cepstrum[size // 2 + 1 :] = 0
        return np.asarray(irfft(rfft(rirs, size) * np.exp(rfft(cepstrum)))[..., : rirs.shape[-1]], rirs.dtype)


def read_calibration(path: Path) -> Calibration:
    """Lines of a frequency, a gain in dB and perhaps a phase. Any line that begins otherwise is a remark."""
    points = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        cells = re.split(r"\s*;\s*|,?\s+", line.strip())
        cells = cells if len(cells) > 1 else cells[0].split(",")
        if not np.isnan(hertz := as_number(cells[0])):
            if len(cells) < 2 or not abs(gain_db := as_number(cells[1])) <= MOST_DB:
                raise InputError(
                    f"{path}, line {number}: a calibration gives a frequency in Hz and a gain within {MOST_DB:g} dB, "
                    f"not {line[:40]!r}."
                )
            if hertz > 0:
                points.append((hertz, gain_db))
    if len(points) < 2 or (np.diff([each for each, _ in points]) < 0).any():
        raise InputError(f"{path} is no calibration: it needs lines of rising frequencies, each with a gain in dB.")
    return Calibration(*np.transpose(points))


def read_calibrations(paths: list[Path], mics: int) -> list[Calibration]:
    """One for each microphone, or none."""
    if len(paths) not in (0, 1, mics):
        raise InputError(
            f"Give --calibration once, or once for each of the {mics} microphones, not {len(paths)} times."
        )
    return [*map(read_calibration, paths)] * (mics if len(paths) == 1 else 1)


def calibrated(rirs: Array, calibrations: list[Calibration], samplerate: int) -> Array:
    """(mics, ..., taps)."""
    if not calibrations:
        return rirs
    return np.array([each.taken_out(own, samplerate) for each, own in zip(calibrations, rirs, strict=True)])
