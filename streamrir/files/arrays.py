"""A signal among the variables of a NumPy or MATLAB file. Nothing is unpickled."""

from pathlib import Path

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.report.errors import InputError

SUFFIXES = (".npy", ".npz", ".mat")
RATE_NAMES = ("fs", "sr", "rate", "samplerate", "samplingrate")
SIGNAL_NAMES = ("rir", "rirs", "ir", "h", "y", "wavedata")


def read_array(path: Path, number: int | None = None) -> tuple[Array, float | None]:
    """(frames, channels), and the sample rate if there is one. `number` chooses along the first axis, from 1."""
    read = _numpy if path.suffix.lower().startswith(".np") else _matlab
    stored = {name: each for name, each in read(path).items() if isinstance(each, np.ndarray)}
    arrays = {name.lower().replace("_", ""): each for name, each in stored.items() if each.dtype.kind in "fiu"}
    rate = next((float(arrays[name].item()) for name in RATE_NAMES if name in arrays and arrays[name].size == 1), None)
    names = [name for name in SIGNAL_NAMES if name in arrays] or [name for name in arrays if arrays[name].size > 1]
    if len(names) != 1:
        raise InputError(f"{path} holds {len(names)} arrays that could be the signal; name just one of them y or h.")
    signal = np.atleast_2d(arrays[names[0]])
    signal = signal[chosen(path, number, len(signal))] if signal.ndim > 2 or number else signal
    signal = np.moveaxis(signal, int(np.argmax(signal.shape)), 0)  # time is the longest axis
    return signal.reshape(len(signal), signal[:1].size), rate


def chosen(path: Path, number: int | None, count: int) -> int:
    if not 1 <= (number or int(count == 1)) <= count:
        raise InputError(
            f"{path} holds {count} RIRs; choose one in a route file, as {path.name}#1 to {path.name}#{count}."
        )
    return (number or 1) - 1


def _numpy(path: Path) -> dict[str, object]:
    try:
        stored = np.load(path, allow_pickle=False)
        return {"y": stored} if isinstance(stored, np.ndarray) else dict(stored)
    except Exception as error:  # numpy and scipy have no error of their own for a file that they cannot read
        raise InputError(f"{path} is not a plain NumPy array ({error}); save it with numpy.save, or as WAV.") from None


def _matlab(path: Path) -> dict[str, object]:
    from scipy.io import loadmat

    try:
        return dict(loadmat(path, appendmat=False))
    except Exception as error:
        raise InputError(f"{path} cannot be read ({error}); save it with -v7, or as WAV.") from None
