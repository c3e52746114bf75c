"""A JACK client that is a room: two loudspeakers in; two microphones and the first one's loopback out.

It takes commands on standard input, and answers each with a line:

    at SHARE        put the microphones this far along the rail
    move SECONDS    run the rail, starting this long after the next sound begins
    latency FRAMES  delay every output
    gain FACTOR     scale the microphones
    hall SPEED      move microphone 1 through a reverberant room at this many m/s, from the next sound on
    play RMS        ignore the input, and play noise of its own

Given a run folder, it slows the card's clock while that run's tracking is behind its recording. A server that waits
for its clients then runs no faster than the machine can track, however busy that is.
"""

import sys
import time
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from streamrir.simulation import Room

START_M, END_M, SECOND_MIC_M = np.array([1.94, 3.10, 1.09]), np.array([2.24, 3.0, 0.7]), np.array([0.2, 0.1, 0])
SOURCES_M = (1.05, 2.98, 1.17), (3.4, 4.4, 1.5)
TRAVEL_S = 2.0
LENGTH_S = 0.021
HALL_S = 0.09
LONGEST_LATENCY = 8000
MOST_BEHIND_S, HOLD_UP_S = 0.6, 0.05


@lru_cache(maxsize=4)  # a card that is slow at rest would take its time from what is being tested
def rir(share, samplerate, taps, mic=0, loudspeaker=0):
    return _room(samplerate, loudspeaker).rir(START_M + share * (END_M - START_M) + mic * SECOND_MIC_M, taps)


def hall_rir(distance_m, samplerate):
    return _hall(samplerate).rir(START_M + distance_m * np.array([0.8, 0.6, 0]), round(HALL_S * samplerate))


@cache
def _room(samplerate, loudspeaker):
    return Room(source_m=SOURCES_M[loudspeaker], samplerate=samplerate)


@cache
def _hall(samplerate):
    return Room(order=5, reflection=0.85, samplerate=samplerate)


def is_behind(run, rate):
    try:
        recorded, tracked = ((run / name).stat().st_size / 4 for name in ("mic.wav", "residual.wav"))
    except FileNotFoundError:
        return False
    return recorded / rate - tracked / 16000 > MOST_BEHIND_S


def main(run=None):
    import jack

    client = jack.Client("room", no_start_server=True)
    speaker, second = (client.inports.register(f"speaker_{n}") for n in (1, 2))
    outputs = [client.outports.register(f"out_{n}") for n in (1, 2, 3)]
    rate, random = client.samplerate, np.random.default_rng(0)
    taps = round(LENGTH_S * rate)
    state = {"at": 0.0, "move": None, "latency": 0, "gain": 1.0, "play": 0.0, "hall": 0.0, "sounding": 0}
    past, last_rirs = np.zeros(LONGEST_LATENCY + round(HALL_S * rate) + client.blocksize), {}
    second_past = np.zeros_like(past)

    @client.set_process_callback
    def process(frames):
        if run and is_behind(Path(run), rate):
            time.sleep(HOLD_UP_S)
        sound = state["play"] * random.standard_normal(frames) if state["play"] else speaker.get_array()
        past[:] = np.r_[past[frames:], sound]
        second_past[:] = np.r_[second_past[frames:], second.get_array()]
        state["sounding"] += frames * bool(state["sounding"] or sound.any())
        if state["move"] is not None:
            state["at"] = np.clip((state["sounding"] / rate - state["move"]) / TRAVEL_S, 0, 1)
        heard = past[: len(past) - int(state["latency"])]
        for mic in range(2):
            if state["hall"] and not mic:
                now = hall_rir(state["hall"] * state["sounding"] / rate, rate)
            else:
                now = rir(float(state["at"]), rate, taps, mic)
            before = last_rirs.get(mic, now)
            old = new = np.convolve(heard[1 - frames - len(now) :], now, "valid")
            if before is not now:
                old = np.convolve(heard[1 - frames - len(before) :], before, "valid")
            signal = old + np.arange(frames) / frames * (new - old) + 1e-5 * random.standard_normal(frames)
            if second_past.any():
                played = second_past[: len(heard)][1 - frames - taps :]
                signal += np.convolve(played, rir(float(state["at"]), rate, taps, mic, loudspeaker=1), "valid")
            outputs[mic].get_array()[:] = (state["gain"] * signal).clip(-1, 1)
            last_rirs[mic] = now
        outputs[2].get_array()[:] = heard[-frames:]

    with client:
        print("ready", flush=True)
        for line in sys.stdin:
            name, value = line.split()
            if name in ("at", "move", "hall"):
                state.update(move=None, at=0.0, sounding=0)
            state[name] = float(value)
            print("done", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
