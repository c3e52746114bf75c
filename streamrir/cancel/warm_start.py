"""What a canceller hands on to the next call, as plain arrays. docs/formats.md defines them."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.signals import MAX_SAMPLE, Array, as_samplerate, whole_number
from streamrir.frontend.delay.aligner import MAX_DELAY_S
from streamrir.report.errors import InputError

FORMAT_VERSION = 1


class WarmStart(NamedTuple):
    samplerate: int
    delay: int
    echo_path: Array  # (mics, loudspeakers, taps); zeros if no echo was found

    def as_arrays(self) -> dict[str, Array]:
        return {"format_version": np.array(FORMAT_VERSION)} | {
            key: np.array(each) for key, each in self._asdict().items()
        }

    @classmethod
    def of(cls, state: Mapping[str, ArrayLike]) -> Self:
        try:
            version, rate, delay = (np.asarray(state[key]).item() for key in ("format_version", "samplerate", "delay"))
            path = np.array(state["echo_path"], float)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"state must be an earlier canceller's `state` ({type(error).__name__}: {error})."
            ) from None
        if version != FORMAT_VERSION:
            raise InputError(f"The state has format {version!r}, which this release cannot read; upgrade.")
        if path.ndim != 3 or not path.size or not (np.abs(path) <= MAX_SAMPLE).all():
            raise InputError("The state's echo_path must be finite, and shaped (mics, loudspeakers, taps).")
        rate = as_samplerate(rate)
        return cls(
            rate, whole_number("The state's delay", delay, 0, round(MAX_DELAY_S * rate)), path.astype(np.float32)
        )
