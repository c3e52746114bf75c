"""`EchoCanceller` beside WebRTC's AEC3 and SpeexDSP, in 10 ms frames and with no delay given. Prints a Markdown table.

python apps/benchmark/calls.py [--pairs FOLDER [NAME ...]] [--talker FILE] [--seconds 20]

It needs the `calls` extra. FOLDER holds NAME_feed.wav and NAME_mic.wav at 16 kHz, with nobody talking at the mic; with
none, two devices are simulated. ERLE is taken above 200 Hz, as the other two also take out rumble. STOI is that of a
talker who joins in 3 s after the echo, as loud as it. The figures are means over the calls.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import peers
import soundfile
from echo import RATE, SNR_DB, lively, speech
from pystoi import stoi
from scipy.signal import butter, resample_poly, sosfiltfilt
from voices import babble

import streamrir
from streamrir.simulation import white_noise

FRAME, OPENING, BEFORE_TALKER = RATE // 100, 2 * RATE, 3 * RATE
LOUD_FRACTION = 0.03  # of the loudest frame's energy, from which a signal has begun

Canceller = Callable[[np.ndarray, np.ndarray], np.ndarray]  # its output is lined up with the mic


def ours(feed: np.ndarray, mic: np.ndarray, suppress: str | None) -> np.ndarray:
    canceller = streamrir.EchoCanceller(RATE, suppress=suppress)
    frames = map(canceller.process, feed.reshape(-1, FRAME), mic.reshape(-1, FRAME))
    return np.concatenate([*frames, canceller.flush()])[canceller.latency :]


CANCELLERS: dict[str, Canceller] = {
    "SpeexDSP": partial(peers.speex_cancel, samplerate=RATE, taps=RATE // 4),
    "AEC3": peers.aec3_cancel,
    "streamrir": partial(ours, suppress=None),
    '`suppress="mild"`': partial(ours, suppress="mild"),
    '`suppress="strong"`': partial(ours, suppress="strong"),
}


def echo_begins(feed: np.ndarray, mic: np.ndarray) -> int:
    played, heard = (np.square(each.reshape(-1, FRAME)).sum(axis=1) for each in (feed, mic))
    has_played = np.cumsum(played > LOUD_FRACTION * played.max()) > 0
    return FRAME * int(np.argmax(has_played & (heard > LOUD_FRACTION * heard.max())))


def figures(cancel: Canceller, feed: np.ndarray, mic: np.ndarray, voice: np.ndarray) -> list[float]:
    began_s, output, start = time.process_time(), cancel(feed, mic), echo_begins(feed, mic)
    load = (time.process_time() - began_s) * RATE / len(mic)
    before, after = sosfiltfilt(butter(4, 200, "high", fs=RATE, output="sos"), [mic, output], padtype=None) ** 2
    parts = slice(start, None), slice(start, start + OPENING)
    erles_db = [10 * np.log10(before[each].sum() / after[each].sum()) for each in parts]
    talking = slice(start + BEFORE_TALKER, None)
    talker, mixed = np.resize(voice, len(mic[talking])), mic.copy()
    mixed[talking] += talker * mic[talking].std() / talker.std()
    return [*erles_db, stoi(talker, cancel(feed, mixed)[talking], RATE), load]


def read(path: Path) -> np.ndarray:
    signal, rate = soundfile.read(path, always_2d=True)
    return resample_poly(signal[:, 0], RATE, rate)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, all in the folder")
    parser.add_argument("--pairs", type=Path, metavar="FOLDER")
    parser.add_argument("--talker", type=Path, metavar="FILE", help="speech; by default a synthetic voice")
    parser.add_argument("--seconds", type=float, default=20, help="of each call, at most")
    arguments = parser.parse_args()
    longest = round(arguments.seconds * RATE)
    if folder := arguments.pairs:
        names = arguments.names or sorted(each.name.removesuffix("_feed.wav") for each in folder.glob("*_feed.wav"))
        calls = [(read(folder / f"{each}_feed.wav"), read(folder / f"{each}_mic.wav")) for each in names]
    else:
        noise = white_noise(longest, 10 ** (-SNR_DB / 20), seed=9)
        calls = [(each.feed, each.echo + each.echo.std() * noise) for each in (speech(longest), lively(longest, 0.15))]
    if not calls:
        parser.error(f"{folder} holds no NAME_feed.wav")
    lengths = [min(len(feed), len(mic), longest) // FRAME * FRAME for feed, mic in calls]
    calls = [(feed[:frames], mic[:frames]) for (feed, mic), frames in zip(calls, lengths, strict=True)]
    voice = read(arguments.talker) if arguments.talker else babble(longest, seed=5, pitch_hz=210)
    print("| Canceller | ERLE in dB | In the first 2 s | The talker's STOI | Load |\n" + "| --- " * 5 + "|")
    for name, cancel in CANCELLERS.items():
        cancel(np.zeros(FRAME), np.zeros(FRAME))  # loads it
        erle_db, first_db, kept, load = np.mean([figures(cancel, *each, voice) for each in calls], axis=0)
        print(f"| {name} | {erle_db:.1f} | {first_db:.1f} | {kept:.2f} | {load:.3f} |", flush=True)


if __name__ == "__main__":
    main()
