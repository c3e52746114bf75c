"""The echo that `streamrir cancel` removes, on simulated devices and on any recordings. Prints a Markdown table.

python apps/benchmark/echo.py [--pairs FOLDER] [--seconds 8] [DEVICE ...]

The figure is the ERLE over the second half. In a simulation, noise is not counted, and damage to a talker counts as
echo. FOLDER holds NAME_feed.wav and NAME_mic.wav; all of such a mic counts as echo, so choose pairs with no talker.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from diffuse import Diffuse
from scipy.signal import butter, fftconvolve, resample, sosfilt
from voices import babble

from streamrir.simulation import white_noise

RATE, LATENCY, SNR_DB = 16000, 1200, 30


class Call(NamedTuple):
    feed: np.ndarray
    echo: np.ndarray
    talker: np.ndarray | float = 0.0
    samplerate: int = RATE


def through_a_room(feed: np.ndarray, latency: int = LATENCY, seed: int = 0, rate: int = RATE) -> np.ndarray:
    rir = Diffuse(0.25, 0, rate, direct_fraction=0.8, seed=seed).rir(0, rate // 3)
    return np.pad(fftconvolve(feed, 4 * rir), (latency, 0))[: len(feed)]


def speech(frames: int, rate: int = RATE) -> Call:
    feed = babble(frames * rate // RATE, rate)
    return Call(feed, through_a_room(feed, rate=rate), samplerate=rate)


def double_talk(frames: int) -> Call:
    call, talker = speech(frames), babble(frames, seed=5, pitch_hz=210)
    return call._replace(talker=talker * call.echo.std() / talker.std() * (np.arange(frames) >= frames // 2))


def unplayed_bass(frames: int) -> Call:
    feed = babble(frames) + 0.3 * np.sin(2 * np.pi * np.cumsum(np.resize(np.repeat([44, 58], RATE), frames)) / RATE)
    return Call(feed, sosfilt(butter(4, 250, "high", fs=RATE, output="sos"), through_a_room(feed)))


def chime(frames: int) -> Call:
    time_s = np.arange(frames) / RATE % 0.9
    feed = 0.1 * (np.sin(2 * np.pi * 660 * time_s) + np.sin(2 * np.pi * 990 * time_s)) * np.exp(-7 * time_s)
    return Call(feed, through_a_room(feed))


def drift(frames: int) -> Call:
    feed = babble(frames)
    return Call(feed, resample(through_a_room(feed), round(frames * (1 + 1e-4)))[:frames])


def mute(frames: int) -> Call:
    call, before_half = speech(frames), frames // 2 - np.arange(frames)
    return call._replace(echo=call.echo * ~((before_half > 0) & (before_half < 0.3 * RATE)))


def jump(frames: int) -> Call:
    feed = babble(frames)
    return Call(feed, np.r_[through_a_room(feed)[: frames // 2], through_a_room(feed, LATENCY + 700)[frames // 2 :]])


def stereo(frames: int) -> Call:
    feed = np.column_stack([babble(frames), babble(frames, seed=5, pitch_hz=210)]) @ [[0.7, 0.3], [0.3, 0.7]]
    return Call(feed, through_a_room(feed[:, 0]) + through_a_room(feed[:, 1], seed=1))


def lively(frames: int, speed_m_s: float) -> Call:
    feed = babble(frames)
    return Call(feed, Diffuse(0.45, speed_m_s).record(feed, np.inf))


DEVICES: dict[str, tuple[str, Callable[[int], Call]]] = {
    "speech": ("Speech", speech),
    "48k": ("The same at 48 kHz", lambda frames: speech(frames, 48000)),
    "talk": ("With an equally loud talker", double_talk),
    "bass": ("With bass that the loudspeaker cannot play", unplayed_bass),
    "drift": ("With clocks 100 ppm apart", drift),
    "mute": ("From the end of a 0.3 s mute", mute),
    "jump": ("From a jump of the latency by 44 ms", jump),
    "stereo": ("Stereo, two panned talkers", stereo),
    "chime": ("A chime", chime),
    "lively": ("A room that rings for 0.45 s", lambda frames: lively(frames, 0)),
    "moving": ("The same at 0.15 m/s", lambda frames: lively(frames, 0.15)),
}


def cancelled(feed: Path, mic: Path, folder: Path) -> np.ndarray:
    line = [sys.executable, "-m", "streamrir", "cancel", str(feed), str(mic), "-o", str(folder / "out.wav"), "--force"]
    subprocess.run(line, check=True, stdout=subprocess.DEVNULL)
    return soundfile.read(folder / "out.wav")[0]


def print_row(title: str, echo: np.ndarray, left: np.ndarray) -> None:
    half = slice(len(echo) // 2, None)
    print(f"| {title} | {10 * np.log10(np.sum(echo[half] ** 2) / np.sum(left[half] ** 2)):.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("devices", nargs="*", metavar="DEVICE", help=", ".join(DEVICES))
    parser.add_argument("--pairs", type=Path, metavar="FOLDER")
    parser.add_argument("--seconds", type=float, default=8)
    arguments = parser.parse_args()
    if unknown := set(arguments.devices) - set(DEVICES):
        parser.error(f"no device is called {', '.join(sorted(unknown))}")
    print("| Recording | Echo removed |\n| --- | --- |")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for title, make in map(DEVICES.__getitem__, arguments.devices or DEVICES):
            call = make(round(arguments.seconds * RATE))
            near = call.talker + white_noise(len(call.echo), call.echo.std() * 10 ** (-SNR_DB / 20), seed=9)
            for file, signal in (("feed.wav", call.feed), ("mic.wav", call.echo + near)):
                soundfile.write(folder / file, signal, call.samplerate, "FLOAT")
            print_row(title, call.echo, cancelled(folder / "feed.wav", folder / "mic.wav", folder) - near)
        for feed in sorted(arguments.pairs.glob("*_feed.wav")) if arguments.pairs else []:
            mic = feed.with_name(feed.name.removesuffix("feed.wav") + "mic.wav")
            print_row(
                f"Recorded: {feed.name.removesuffix('_feed.wav')}", soundfile.read(mic)[0], cancelled(feed, mic, folder)
            )


if __name__ == "__main__":
    main()
