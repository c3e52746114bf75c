"""What a canceller hands on to the next call, as plain arrays. docs/formats.md defines them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamrir.cancel.echo_choice import slipped_sound
from streamrir.dsp.rumble import audible_energies
from streamrir.dsp.signals import MAX_SAMPLE, Array, Channels, as_samplerate, whole_number
from streamrir.frontend.delay.aligner import MAX_DELAY_S, AlignedBlock
from streamrir.report.errors import InputError
from streamrir.streaming.foreground import Foreground, Resumption

FORMAT_VERSION = 1
WARM_FRACTION = 0.1  # of a block, that its echo path may leave if it is to be taken up


@dataclass(frozen=True)
class WarmStart:
    samplerate: int
    delay: int
    echo_path: Array  # (mics, loudspeakers, taps); zeros if no echo was found

    def as_arrays(self) -> dict[str, Array]:
        return {key: np.array(each) for key, each in ({"format_version": FORMAT_VERSION} | asdict(self)).items()}

    def suits(self, samplerate: int, channels: Channels) -> bool:
        return self.samplerate == samplerate and self.echo_path.shape[:2] == channels and bool(self.echo_path.any())

    def fit(self, block: AlignedBlock) -> Resumption | None:
        """If its echo path explains this block."""
        mic = block.mic.T
        if block.valid < len(block.mic):
            return None
        sound, later = slipped_sound(self._as_foreground, block)
        left = audible_energies(mic - sound[:, : len(block.mic)]).sum()
        heard = audible_energies(mic).sum()
        if not left < WARM_FRACTION * heard:
            return None
        copy = Foreground(self.echo_path, self.delay + later, float(left / heard))
        return Resumption(copy, copy.delay, np.ones(len(mic)), block.start, WARM_FRACTION)

    @cached_property
    def _as_foreground(self) -> Foreground:
        return Foreground(self.echo_path, self.delay, 0.0)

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
        delay = whole_number("The state's delay", delay, 0, round(MAX_DELAY_S * rate))
        return cls(rate, delay, path.astype(np.float32))
