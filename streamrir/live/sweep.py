"""Measure a static RIR with an exponential sweep."""

from contextlib import closing
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.dsp.clipping import SignalStats, mic_warnings
from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array, ratio_db
from streamrir.files.audio import BlockQueue
from streamrir.live.devices import Wiring
from streamrir.live.duplex import Duplex
from streamrir.live.sources import amplitude
from streamrir.motion.arrivals import onset
from streamrir.report.errors import InputError

LOWEST_HZ = 20.0
FADE_IN_S, FADE_OUT_S = 0.05, 0.001  # a long fade-out would lose the top of the band
LEAD_IN_S = 0.25  # some interfaces mute their first moments
LATENCY_ROOM_S = 1.0  # the longest round trip that can be measured
NOISE_S = 0.25  # the stretch after the RIR from which the noise is taken
INVERSE_FLOOR = 1e-4  # of the sweep's median power; keeps noise outside its band down
ONSET_REACH_S = 0.05  # how far the direct sound may precede the loudest reflection
ASSUMED_DISTANCE_M = 1.0
HEARD_DB = 20.0  # a peak less far above the noise may be noise itself, which reaches about 14 dB
CABLE_S, CABLE_FRACTION = 0.002, 0.01  # a converter's filters leave less of the energy so long after the peak
NOISE_MARGIN = 1.3  # two stretches of it differ by less
SAME_MOMENT_S = 7e-5  # a sample at 16 kHz, or 2.4 cm of air
SECONDS_RANGE = (0.05, 60.0)
MAX_DISTANCE_M = 100.0


class Measurement(NamedTuple):
    rir: Array  # (taps, channels): each microphone's loudspeakers in turn
    samplerate: int
    snr_db: Array  # (channels,): the RIR's energy over that of the noise in it
    origin: str  # what tap 0 means
    warnings: list[str]


def exponential_sweep(samplerate: int, seconds: float, level_db: float) -> Array:
    """From 20 Hz to the Nyquist frequency, with an RMS of `level_db` re full scale."""
    time_s = np.arange(round(seconds * samplerate)) / samplerate
    growth_s = seconds / np.log(samplerate / 2 / LOWEST_HZ)
    fades = np.clip(np.minimum(time_s / FADE_IN_S, time_s[::-1] / FADE_OUT_S), 0, 1)
    phase = 2 * np.pi * LOWEST_HZ * growth_s * np.expm1(time_s / growth_s)
    return np.sqrt(2) * amplitude(level_db) * np.sin(np.pi / 2 * fades) ** 2 * np.sin(phase)


def measure(
    wiring: Wiring, *, has_loopback: bool, sweep_s: float, rir_s: float, level_db: float, distance_m: float | None
) -> Measurement:
    """Play a sweep on each loudspeaker in turn, while the latency stays the same, and deconvolve them.

    With `has_loopback`, the last input channel is a cable from an output that plays the first.
    """
    for name, value in (("--duration", sweep_s), ("--length", rir_s)):
        if not SECONDS_RANGE[0] <= value <= SECONDS_RANGE[1]:
            raise InputError(f"{name} must be from {SECONDS_RANGE[0]} to {SECONDS_RANGE[1]:g} seconds, not {value}.")
    if distance_m is not None and (has_loopback or not 0 < distance_m <= MAX_DISTANCE_M):
        raise InputError(f"--distance takes metres from 0 to {MAX_DISTANCE_M:g}, and stands in for a loopback channel.")
    with closing(Duplex(wiring)) as card:
        rate = card.samplerate
        sweep = np.r_[np.zeros(round(LEAD_IN_S * rate)), exponential_sweep(rate, sweep_s, level_db)]
        turn = np.pad(sweep, (0, round((LATENCY_ROOM_S + rir_s + NOISE_S) * rate)))
        frames = wiring.loudspeakers * len(turn)
        card.start(BlockQueue((np.outer(turn, own) for own in np.eye(wiring.loudspeakers)), wiring.loudspeakers).take)
        blocks: list[tuple[Array, Array]] = []
        while sum(len(played) for played, _ in blocks) < frames:
            blocks.append(card.exchange())
        dropouts = [time_s for time_s, _ in card.take_dropouts() if time_s > LEAD_IN_S]
    played, heard = (np.concatenate(each)[:frames] for each in zip(*blocks, strict=True))
    result = deconvolve(played, heard, rate, round(rir_s * rate), has_loopback, distance_m)
    if dropouts:
        result.warnings.append(f"The sound card dropped audio at {dropouts[0]:.2f} s; measure again.")
    return result


def deconvolve(
    played: Array, heard: Array, rate: int, taps: int, has_loopback: bool, distance_m: float | None
) -> Measurement:
    """`played` is (frames, loudspeakers), each in its own part of the frames."""
    loudspeakers = played.shape[1]
    mics = heard.shape[1] - has_loopback
    turns = played.sum(axis=1, dtype=float).reshape(loudspeakers, -1).T
    size = next_fast_len(2 * len(turns), real=True)  # distortion lands at negative times, out of the way
    feed_spectra = rfft(turns, size, axis=0)
    power = np.abs(feed_spectra) ** 2
    inverse = feed_spectra.conj() / (power + INVERSE_FLOOR * np.median(power) + TINY)
    by_turn = heard.reshape(loudspeakers, len(turns), -1).transpose(1, 2, 0)
    responses = irfft(rfft(by_turn, size, axis=0) * inverse[:, None], size, axis=0)  # (lags, inputs, loudspeakers)
    room = round(LATENCY_ROOM_S * rate)
    noise_power = np.mean(responses[room + taps : room + taps + round(NOISE_S * rate)] ** 2, axis=0)
    audible = ratio_db(np.max(responses[:room] ** 2, axis=0), noise_power) > HEARD_DB
    _check_heard(audible[:mics], heard[:, :mics])
    if has_loopback:
        if not audible[-1, 0]:
            raise InputError("The sweep did not come back on the loopback channel; check its cable and its number.")
        _check_loopback(responses[: room + taps, -1, 0], responses[: room + taps, :mics, 0], rate)
        first = int(np.abs(responses[:room, -1, 0]).argmax())
        origin = f"Tap 0 is the loopback's arrival, {first} samples after the sweep was sent."
    else:
        # A distance is the first loudspeaker's. With none, no direct sound may come before tap 0.
        judged = responses[:, 0, :1] if distance_m else responses[:, 0]
        first, origin = min(_origin_from_direct_sound(each, room, rate, distance_m) for each in judged.T)
    rir = responses.take(range(first, first + taps), axis=0, mode="wrap")[:, :mics]

    stats = SignalStats(mics)
    stats.add(heard[:, :mics])
    warnings = mic_warnings(stats) + [
        f"Microphone {mic + 1} hears no room at all; is its input a cable from the output?"
        for mic in range(mics)
        if _is_cable(responses[: room + taps, mic, 0], rate)
    ]
    snr_db = ratio_db(np.maximum(np.mean(rir**2, axis=0) - noise_power[:mics], 0), noise_power[:mics])
    return Measurement(rir.reshape(taps, -1), rate, snr_db.ravel(), origin, warnings)


def _check_heard(audible: Array, heard: Array) -> None:
    """`audible` is (mics, loudspeakers)."""
    for mic, loudspeaker in np.argwhere(~audible)[:1]:
        what = "heard only noise" if heard[:, mic].any() else "is silent"
        source = f" from loudspeaker {loudspeaker + 1}" if audible.shape[1] > 1 and audible[mic].any() else ""
        raise InputError(
            f"Microphone {mic + 1} {what}{source}, so there is no RIR. Check its channel, its cable and its power, "
            "and raise --level or its gain."
        )


def _check_loopback(loopback: Array, mics: Array, rate: int) -> None:
    """Sound takes time to reach a microphone, and brings a room with it; in a cable it does neither."""
    leads_s = (np.abs(loopback).argmax() - np.abs(mics).argmax(axis=0)) / rate
    if leads_s.max() > SAME_MOMENT_S or not _is_cable(loopback, rate):
        raise InputError(
            "The loopback channel holds a room, or comes later than a microphone. Are --loopback-channel and "
            "--mic-channel swapped?"
        )
    for mic in np.flatnonzero(leads_s > -SAME_MOMENT_S):
        if _is_cable(mics[:, mic], rate):
            raise InputError(
                f"Microphone {mic + 1} gets the sweep at the same moment as the loopback, so through the wiring and "
                "not the air. Check that the loudspeaker is on, and that direct monitoring is off."
            )


def _is_cable(response: Array, rate: int) -> bool:
    peak = int(np.abs(response).argmax())
    reach = round(CABLE_S * rate)
    spread = response[peak + reach : peak + round(ONSET_REACH_S * rate)]
    noise = response[len(response) - len(spread) :]
    pulse_energy = np.sum(response[max(peak - reach, 0) : peak + reach] ** 2)
    return bool(spread @ spread - NOISE_MARGIN * noise @ noise < CABLE_FRACTION * pulse_energy)


def _origin_from_direct_sound(response: Array, room: int, rate: int, distance_m: float | None) -> tuple[int, str]:
    reach = round(ONSET_REACH_S * rate)
    start = int(np.abs(response[:room]).argmax()) - reach
    direct = start + onset(response.take(range(start, start + 2 * reach), mode="wrap"))
    first = direct - round((distance_m or ASSUMED_DISTANCE_M) / SOUND_SPEED_M_S * rate)
    if distance_m:
        return (first, f"There is no loopback, so the direct sound is assumed to have travelled {distance_m:g} m.")
    return first, (
        f"There is no loopback, so the latency is unknown and the direct sound is assumed to have travelled "
        f"{ASSUMED_DISTANCE_M:g} m. A route then misses any motion toward the loudspeaker, which the adaptive method "
        "has to learn. For true arrival times give --loopback-channel or --distance."
    )
