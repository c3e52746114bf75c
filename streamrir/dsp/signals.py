"""The one place where callers' arrays become signals, and the limits on their shapes."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamrir.report.errors import InputError

Array = NDArray[Any]

SOUND_SPEED_M_S = 343.0
MAX_MICS, MAX_LOUDSPEAKERS = 64, 8
SAMPLERATE_RANGE_HZ = (4_000, 384_000)
# Far beyond any audio scaling (24-bit integers reach 8e6), and the squares still fit in float32.
MAX_SAMPLE = 1e12
# Added to powers before dividing or taking a logarithm; a normal number in float32.
TINY = 1e-30


class Channels(NamedTuple):
    """Inside, a feed always has an axis of loudspeakers, and RIRs are always (mics, loudspeakers, taps)."""

    mics: int
    loudspeakers: int = 1

    def rir_shape(self, taps: int) -> tuple[int, ...]:
        """As users get it, with no axis for a single loudspeaker."""
        return (self.mics, taps) if self.loudspeakers == 1 else (*self, taps)


class Repeats(NamedTuple):
    """What a feed that repeats means for a method."""

    length: int  # of each loudspeaker's response; what comes later cannot be told from its start
    speed_m_s: float | None  # at which the sound last changed from one period to the next


def whole_number(name: str, value: object, lowest: int, highest: int, advice: str = "") -> int:
    """Accept 16000 and 16000.0 alike, as sounddevice reports rates as floats."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if lowest <= number <= highest and number.is_integer():
            return int(number)
    raise InputError(f"{name} must be a whole number from {lowest} to {highest}, not {value!r}.{advice}")


def as_channel_list(channels: int | Sequence[int] | None) -> list[int] | None:
    """For an argument that takes one channel or several."""
    return None if channels is None else np.atleast_1d(channels).tolist()


def as_samplerate(value: object) -> int:
    return whole_number("samplerate", value, *SAMPLERATE_RANGE_HZ)


def as_channels(name: str, signal: ArrayLike, dtype: type = np.float32, most: int = MAX_MICS) -> Array:
    """A checked copy of `signal` with shape (frames, channels). Integer PCM is scaled to ±1."""
    expected = f"{name} must be numbers shaped (frames,) or (frames, channels)"
    if isinstance(signal, bytes | bytearray | str):
        raise InputError(f"{expected}, not {type(signal).__name__}; decode it with numpy.frombuffer.")
    try:
        array = np.asarray(signal)
    except ValueError:
        raise InputError(f"{expected}; its rows differ in length.") from None
    if array.itemsize == 1 and not hasattr(signal, "__array__") and not isinstance(signal, list | tuple):
        raise InputError(f"{expected}, not a buffer of bytes; decode it with numpy.frombuffer.")
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2):
        raise InputError(f"{expected}, not {array.dtype} with shape {array.shape}.")
    if array.ndim == 1:
        array = array[:, None]
    if not 1 <= array.shape[1] <= most:
        raise InputError(f"{expected} with 1 to {most} channels, not {array.shape}; is it transposed?")
    if array.dtype.kind in "iu" and array.itemsize <= 4:
        full_scale = 2.0 ** (8 * array.itemsize - 1)
        array = array / full_scale - (array.dtype.kind == "u")
    if not float(np.maximum.reduce(np.abs(array), None, initial=0)) <= MAX_SAMPLE:
        frame, channel = np.argwhere(~(np.abs(array) <= np.float64(MAX_SAMPLE)))[0]
        raise InputError(f"{name} holds {array[frame, channel]} at frame {frame}; samples must be finite audio.")
    return np.array(array, dtype=dtype, order="C")


def as_pair(
    feed: ArrayLike, mic: ArrayLike, mics: int | None = None, loudspeakers: int | None = None
) -> tuple[Array, Array]:
    """Checked copies: the feed as (frames, loudspeakers) and the mic as (frames, mics)."""
    feed_block, mic_block = as_channels("feed", feed), as_channels("mic", mic)
    frames, count = feed_block.shape
    if count > MAX_LOUDSPEAKERS or loudspeakers not in (None, count):
        wanted = f"(frames, {loudspeakers}), as so far" if loudspeakers else f"(frames, at most {MAX_LOUDSPEAKERS})"
        raise InputError(f"feed must be shaped {wanted}, not {np.shape(feed)}.")
    if len(mic_block) != frames or mics not in (None, mic_block.shape[1]):
        raise InputError(
            f"mic must be shaped (frames, channels) = ({frames}, {mics or 'channels'}) to match the feed "
            f"and the stream, not {np.shape(mic)}."
        )
    return feed_block, mic_block


def ratio_db(power: ArrayLike, reference: ArrayLike = 1.0) -> Array:
    """10 log10(power / reference); 0 dB when both are zero."""
    return 10 * np.log10(np.add(power, TINY, dtype=float) / np.add(reference, TINY, dtype=float))
