"""What every smoother reports of a whole recording."""

from typing import Any

import numpy as np

from streamrir.dsp.signals import TINY, Array, ratio_db
from streamrir.methods.subband.filter_bank import FilterBank

LOW_RANGE_HZ = (120.0, 1500.0)  # in which the late response is known at any useful speed


class Figures:
    def __init__(self, mics: int, given_speed_m_s: float | None) -> None:
        self.held_out_energies = np.zeros((2, mics))  # of mic samples that were not fitted, and of their errors
        self.echo_energies = np.zeros(2)  # of the responses: within the taps that are kept, and in all
        self.top_speed_m_s = 0.0
        self._given_speed_m_s = given_speed_m_s

    def by_key(self) -> dict[str, Any]:
        """As in run.json."""
        kept, whole = self.echo_energies
        return {
            "held_out_db": ratio_db(*self.held_out_energies),
            "top_speed_m_s": self.top_speed_m_s if self._given_speed_m_s is None else self._given_speed_m_s,
            "left_out_share": float(np.clip((whole - kept) / (whole + TINY), 0, 1)),
        }


def echo_energies(rirs: Array, taps: int) -> Array:
    """Of (..., all taps): within the first `taps`, and in all."""
    return np.array([np.square(each, dtype=float).sum() for each in (rirs[..., :taps], rirs)])


def low_rirs(bank: FilterBank, band_taps: Array, first: int) -> Array:
    """The low frequencies of the RIRs that (..., bands, count) stand for, from `first` samples after band tap 0."""
    is_low = (bank.top_hz > LOW_RANGE_HZ[0]) & (bank.top_hz < LOW_RANGE_HZ[1])
    return bank.synthesise_taps(band_taps * is_low[:, None], first, band_taps.shape[-1] * bank.step - first)
