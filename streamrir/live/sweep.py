"""Measure a static RIR with an exponential sweep, by the regression that `replay` has for a still microphone."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from streamrir.dsp.clipping import SignalStats, mic_warnings
from streamrir.dsp.signals import SOUND_SPEED_M_S, Array, ratio_db
from streamrir.files.audio import BlockQueue
from streamrir.frontend.delay.cross_correlation import CrossCorrelation
from streamrir.live.devices import Wiring
from streamrir.live.duplex import Duplex
from streamrir.live.sources import amplitude
from streamrir.machine import one_blas_thread
from streamrir.methods.time_invariant.convolution import Convolution, Grid
from streamrir.methods.time_invariant.regression import deconvolved
from streamrir.methods.time_invariant.response import Response
from streamrir.motion.arrivals import onset
from streamrir.report.errors import InputError

LOWEST_HZ = 20.0
FADE_IN_S, FADE_OUT_S = 0.05, 0.001  # a long fade-out would lose the top of the band
LEAD_IN_S = 0.25  # some interfaces mute their first moments
LATENCY_ROOM_S = 1.0  # the longest round trip that can be measured
BEYOND_S = 0.5  # that is recorded and modelled after the RIR, as a room that rings on would pass for noise
ONSET_REACH_S = 0.05  # how far the direct sound may precede the loudest reflection
ASSUMED_DISTANCE_M = 1.0
CABLE_S, CABLE_FRACTION = 0.002, 0.01  # a converter's filters leave less of the energy so long after the peak
NOISE_MARGIN = 1.3  # over what is expected of it, which the error of a stretch seldom is
SAME_MOMENT_S = 7e-5  # a sample at 16 kHz, or 2.4 cm of air
SECONDS_RANGE = (0.05, 60.0)
MAX_DISTANCE_M = 100.0


class Measurement(NamedTuple):
    rir: Array  # (taps, channels): each microphone's loudspeakers in turn
    samplerate: int
    snr_db: Array  # (channels,): the RIR's energy over that of its error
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
        turn = np.pad(sweep, (0, round((LATENCY_ROOM_S + rir_s + BEYOND_S) * rate)))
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


class _Arrival(NamedTuple):
    """One loudspeaker's sweep at one input. Lags count from when it was sent."""

    response: Response
    delay: int  # the lag of its tap 0
    peak: int

    def taps(self, lags: range) -> Array:
        return np.asarray(self.response.taps(range(lags.start - self.delay, lags.stop - self.delay))[0])

    def error_energy(self, lags: range) -> float:
        return float(self.response.errors(range(lags.start - self.delay, lags.stop - self.delay)).within.mean())


def deconvolve(
    played: Array, heard: Array, rate: int, taps: int, has_loopback: bool, distance_m: float | None
) -> Measurement:
    """`played` is (frames, loudspeakers), each in its own part of the frames."""
    loudspeakers = played.shape[1]
    mics = heard.shape[1] - has_loopback
    sweeps = played.sum(axis=1).reshape(loudspeakers, 1, -1)
    by_turn = heard.reshape(loudspeakers, sweeps.shape[2], -1).transpose(2, 0, 1)
    with one_blas_thread():
        arrivals = [[_arrival(*turn, rate, taps) for turn in zip(sweeps, own, strict=True)] for own in by_turn[:mics]]
        loopback = _arrival(sweeps[0], by_turn[-1, 0], rate, taps) if has_loopback else None
    _check_heard(np.array([[each is not None for each in own] for own in arrivals]), heard[:, :mics])
    by_mic = [[each for each in own if each] for own in arrivals]
    of_first = [own[0] for own in by_mic]
    if has_loopback:
        if not loopback:
            raise InputError("The sweep did not come back on the loopback channel; check its cable and its number.")
        _check_loopback(loopback, of_first, rate)
        first = loopback.peak
        origin = f"Tap 0 is the loopback's arrival, {first} samples after the sweep was sent."
    else:
        # A distance is the first loudspeaker's. With none, no direct sound may come before tap 0.
        judged = by_mic[0][:1] if distance_m else by_mic[0]
        first, origin = min(_origin_from_direct_sound(each, rate, distance_m) for each in judged)

    kept = range(first, first + taps)
    rirs = np.array([each.taps(kept) for own in by_mic for each in own])
    errors = [each.error_energy(kept) for own in by_mic for each in own]
    stats = SignalStats(mics)
    stats.add(heard[:, :mics])
    warnings = mic_warnings(stats) + [
        f"Microphone {mic + 1} hears no room at all; is its input a cable from the output?"
        for mic, each in enumerate(of_first)
        if _is_cable(each, rate)
    ]
    return Measurement(rirs.T, rate, ratio_db(np.vecdot(rirs, rirs), errors), origin, warnings)


def _arrival(sweep: Array, heard: Array, rate: int, taps: int) -> _Arrival | None:
    """None if the sweep was not heard."""
    lag = CrossCorrelation(sweep, heard[None], rate).loudest_lag(range(round(LATENCY_ROOM_S * rate)))
    if lag is None:
        return None
    reach = round(ONSET_REACH_S * rate)
    grid = Grid.covering(rate, taps + round(BEYOND_S * rate))
    response = deconvolved(Convolution(sweep, lag, len(heard), grid), heard).response
    return _Arrival(response, lag, lag - reach + int(np.abs(response.taps(range(-reach, reach))).argmax()))


def _check_heard(audible: Array, heard: Array) -> None:
    """`audible` is (mics, loudspeakers)."""
    for mic, loudspeaker in np.argwhere(~audible)[:1]:
        what = "heard only noise" if heard[:, mic].any() else "is silent"
        source = f" from loudspeaker {loudspeaker + 1}" if audible.shape[1] > 1 and audible[mic].any() else ""
        raise InputError(
            f"Microphone {mic + 1} {what}{source}, so there is no RIR. Check its channel, its cable and its power, "
            "and raise --level or its gain."
        )


def _check_loopback(loopback: _Arrival, mics: list[_Arrival], rate: int) -> None:
    """Sound takes time to reach a microphone, and brings a room with it; in a cable it does neither."""
    leads_s = np.array([loopback.peak - each.peak for each in mics]) / rate
    if leads_s.max() > SAME_MOMENT_S or not _is_cable(loopback, rate):
        raise InputError(
            "The loopback channel holds a room, or comes later than a microphone. Are --loopback-channel and "
            "--mic-channel swapped?"
        )
    for mic in np.flatnonzero(leads_s > -SAME_MOMENT_S):
        if _is_cable(mics[mic], rate):
            raise InputError(
                f"Microphone {mic + 1} gets the sweep at the same moment as the loopback, so through the wiring and "
                "not the air. Check that the loudspeaker is on, and that direct monitoring is off."
            )


def _is_cable(arrival: _Arrival, rate: int) -> bool:
    reach = round(CABLE_S * rate)
    later = range(arrival.peak + reach, arrival.peak + round(ONSET_REACH_S * rate))
    spread = arrival.taps(later)
    pulse = arrival.taps(range(arrival.peak - reach, arrival.peak + reach))
    return bool(spread @ spread - NOISE_MARGIN * arrival.error_energy(later) < CABLE_FRACTION * pulse @ pulse)


def _origin_from_direct_sound(arrival: _Arrival, rate: int, distance_m: float | None) -> tuple[int, str]:
    reach = round(ONSET_REACH_S * rate)
    near = range(arrival.peak - reach, arrival.peak + reach)
    direct = near.start + onset(arrival.taps(near))
    first = direct - round((distance_m or ASSUMED_DISTANCE_M) / SOUND_SPEED_M_S * rate)
    if distance_m:
        return (first, f"There is no loopback, so the direct sound is assumed to have travelled {distance_m:g} m.")
    return first, (
        f"There is no loopback, so the latency is unknown and the direct sound is assumed to have travelled "
        f"{ASSUMED_DISTANCE_M:g} m. A route then misses any motion toward the loudspeaker, which the adaptive method "
        "has to learn. For true arrival times give --loopback-channel or --distance."
    )
