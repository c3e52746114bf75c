"""Other people's filters, as the benchmark runs them, and real-sounding speech to run them on."""

import ctypes
import ctypes.util
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

SampleFilter = Callable[[int], np.ndarray]  # takes one sample, by number, and returns the RIR estimate
SPEEX_SET_SAMPLING_RATE = 24
SPEEX_FRAME_S = 0.01
AEC3_RATE, AEC3_LATENCY = 16000, 128


def adafilt_kalman(feed: np.ndarray, mic: np.ndarray, rir: np.ndarray, noise_ratio: float) -> SampleFilter:
    """A random-walk Kalman filter, the paper's KF-α. `noise_ratio` is Q / R."""
    from adafilt import RLSFilter

    kalman = RLSFilter(len(rir), 1, noise_ratio, rir, meas_noise_var=1, proc_noise_var=noise_ratio)

    def step(sample: int) -> np.ndarray:
        kalman.adapt(feed[sample], mic[sample] - kalman.filt(feed[sample]))
        return kalman.w

    return step


def adafilt_load_in_new_process(taps: int, samplerate: int) -> float:
    """adafilt allocates whole matrices for every sample. In a process that has not yet handled large arrays,
    the allocator gets each from the system anew, and it runs far more slowly."""
    script = (
        "import timeit, numpy, peers; x = numpy.random.default_rng(0).standard_normal(1000);"
        f"step = peers.adafilt_kalman(x, x, numpy.zeros({taps}), 1.0);"
        "print(min(timeit.repeat(lambda: [step(k) for k in range(300)], number=1, repeat=3)) / 300)"
    )
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent, env=environment)
    return float(printed) * samplerate


def padasip_nlms(feed: np.ndarray, mic: np.ndarray, rir: np.ndarray, step_size: float) -> SampleFilter:
    from padasip.filters import FilterNLMS

    nlms, past = FilterNLMS(len(rir), mu=step_size, w=rir.copy()), np.r_[np.zeros(len(rir) - 1), feed]

    def step(sample: int) -> np.ndarray:
        nlms.adapt(mic[sample], past[sample : sample + len(rir)][::-1])
        return nlms.w

    return step


def speex_cancel(feed: np.ndarray, mic: np.ndarray, samplerate: int, taps: int) -> np.ndarray:
    """SpeexDSP's canceller without its preprocessor. It also high-passes the mic signal."""
    if not (name := ctypes.util.find_library("speexdsp")):
        raise FileNotFoundError("SpeexDSP is not installed (Debian: libspeexdsp1)")
    speex = ctypes.CDLL(name)
    speex.speex_echo_state_init.restype = ctypes.c_void_p
    size = round(SPEEX_FRAME_S * samplerate)
    state = ctypes.c_void_p(speex.speex_echo_state_init(size, taps))
    speex.speex_echo_ctl(state, SPEEX_SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(samplerate)))
    played, heard = _as_frames(feed, size), _as_frames(mic, size)
    clean = np.zeros_like(heard)
    for frames in zip(heard, played, clean, strict=True):
        speex.speex_echo_cancellation(state, *(frame.ctypes for frame in frames))
    speex.speex_echo_state_destroy(state)
    return clean.ravel() / 32767


def aec3_cancel(feed: np.ndarray, mic: np.ndarray) -> np.ndarray:
    """WebRTC's canceller at 16 kHz, as LiveKit ships it, with nothing else switched on. Its latency is taken out."""
    from livekit import rtc

    module, size = rtc.AudioProcessingModule(echo_cancellation=True), AEC3_RATE // 100
    played, heard = (_as_frames(np.pad(each, (0, size)), size) for each in (feed, mic))
    clean = []
    for pair in zip(played, heard, strict=True):
        far, near = (rtc.AudioFrame(bytearray(each.tobytes()), AEC3_RATE, 1, size) for each in pair)
        module.process_reverse_stream(far)
        module.process_stream(near)
        clean.append(np.array(near.data))
    return np.concatenate(clean)[AEC3_LATENCY:][: len(mic)] / 32767


def _as_frames(signal: np.ndarray, size: int) -> np.ndarray:
    return np.round(32767 * signal.clip(-1, 1)).astype(np.int16).reshape(-1, size)


def spoken(text: str, voice: str, frames: int, samplerate: int) -> np.ndarray:
    """eSpeak NG reading `text`, at an RMS of 0.05."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "speech.wav"
        subprocess.run(["espeak-ng", "-v", voice, "-w", str(path), text], check=True)
        speech, rate = soundfile.read(path)
    speech = np.resize(resample_poly(speech, samplerate, rate), frames)
    return 0.05 * speech / speech.std()
