"""Make a route's RIRs, measured with another latency and gain, match the recording."""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.dsp.history import History
from streamrir.dsp.responses import slide
from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array, ratio_db
from streamrir.frontend.delay.matched_filter import sliding_fits
from streamrir.motion.arrivals import onset
from streamrir.motion.route import Route, with_rirs
from streamrir.report.findings import Finding, RouteLatenciesDiffer, RouteMoved, RouteScaled

TOP_SPEED_M_S = 3.0  # a direct sound that moves faster between waypoints was measured with another latency
LEVEL_FRAME_S = 0.016
FEED_ON_FRACTION = 0.03  # the feed has begun once a frame has this fraction of the loudest frame's energy
COMPARE_S = 0.256  # audio compared from then on
COMPARE_DECAY_S = 0.025  # the microphone may already be moving, so the first moments count most
SEARCH_S = 0.025  # either side of where the two onsets say that the match should be
PREDICT_S = 0.3  # of the route's RIR
SPECTRUM_FLOOR = 0.01  # of the mean, when whitening the comparison
MATCH_CORRELATION = 0.35  # below it the RIR is of another place, and only onset and energy can be matched
SAME_LATENCY_S = 0.0002  # smaller offsets are the microphone's own motion, and are left to the tracker
UNMATCHED_FRACTION = 0.7  # of the mic's level is then taken to be echo, at least
SAME_GAIN_DB = 2.0  # likewise


class FittedRoute(NamedTuple):
    route: Route
    delay: int
    onsets: Array  # the direct sound's tap at each waypoint
    findings: list[Finding]


def fit_route(
    route: Route, feed: History, mic: History, start: int, onset_lag: int, delay: int | None, onset_taps: range
) -> FittedRoute:
    """Fit to the audio from mic sample `start`, whose direct sound comes `onset_lag` after the feed.

    With a `delay` the RIRs move to suit it. Without one they stay if their direct sound is within
    `onset_taps`, and the delay is chosen to suit them.
    """
    rate = route.samplerate
    findings = list[Finding]()
    onsets = np.array([min(onset(rir) for rir in waypoint if rir.any()) for waypoint in route.rirs])
    steps = np.diff(onsets)
    impossible = np.abs(steps) > np.diff(route.times_s) * rate * TOP_SPEED_M_S / SOUND_SPEED_M_S + 2
    shifts = -np.r_[0, np.cumsum(steps * impossible)]
    if impossible.any():
        findings.append(RouteLatenciesDiffer())

    first = _first_sound(feed, start, mic.end + min(onset_lag, 0), onset_lag, rate)
    here = int(np.abs(route.times_s - first / rate).argmin())
    moving = first / rate + COMPARE_DECAY_S > route.times_s[here]
    lag, gains = _compare(route.rirs[here], int(onsets[here]), feed, mic, first, onset_lag, rate)
    # The delay at which the RIRs fit unmoved. The microphone has gone on a little during the comparison.
    origin = lag - round(np.interp(route.times_s[here] + COMPARE_DECAY_S * moving, route.times_s, onsets + shifts))
    earliest = int((onsets + shifts).min())
    if delay is None:
        delay = origin if earliest in onset_taps else origin + earliest - 2 * onset_taps.start
    if abs(origin - delay) > SAME_LATENCY_S * rate:
        shifts += origin - delay
        findings.append(RouteMoved(origin - delay))
    least_db, most_db = ratio_db(np.square(gains))
    gain = 1.0
    if gains[0] < 0 or least_db > SAME_GAIN_DB or most_db < -SAME_GAIN_DB:
        gain = float(np.copysign(np.sqrt(gains[0] * gains[1]), gains[0]))
        findings.append(RouteScaled(gain))

    if findings:
        padded = np.pad(route.rirs, ((0, 0), (0, 0), (0, max(0, shifts.max()))))
        rirs = [gain * slide(rir, shift).T for rir, shift in zip(padded, shifts, strict=True)]
        if all(rir.any() for rir in rirs):  # a given delay may be so wrong that nothing is left
            route = with_rirs(route, rirs, rate, shifts / rate)
    return FittedRoute(route, delay, onsets + shifts, findings)


def _first_sound(feed: History, start: int, stop: int, lag: int, rate: int) -> int:
    frame = round(LEVEL_FRAME_S * rate)
    start = max(start, lag)
    frames = max(1, (stop - start) // frame)
    energies = np.sum(feed.read(start - lag, start - lag + frames * frame).reshape(frames, -1) ** 2, axis=1)
    return start + frame * int(np.argmax(energies >= FEED_ON_FRACTION * energies.max()))


def _compare(
    rirs: Array, rir_onset: int, feed: History, mic: History, first: int, onset_lag: int, rate: int
) -> tuple[int, tuple[float, float]]:
    """The lag at which the RIRs' direct sound sits in the recording, and the least and the most gain that fit.

    Any mismatch, as from motion, shrinks the least-squares gain, and any noise swells the ratio of the energies.
    """
    length, search = round(COMPARE_S * rate), round(SEARCH_S * rate)
    lead = min(rir_onset, search)
    rirs = rirs[:, rir_onset - lead : rir_onset + round(PREDICT_S * rate)]
    past = rirs.shape[1] + search
    origin = first - onset_lag + lead
    played = feed.read(origin - past, origin + length + search).T.astype(float)
    rirs = rirs.reshape(-1, len(played), rirs.shape[1])
    recorded = mic.read(first - past, first + length + search).T[: len(rirs)]

    size = next_fast_len(played.shape[1] + past, real=True)
    predicted = (rfft(played, size) * rfft(rirs, size)).sum(axis=1)
    power = np.convolve(np.mean(np.abs(predicted) ** 2, axis=0), np.hanning(size // 64), "same")
    flatten = (power + SPECTRUM_FLOOR * power.mean() + TINY) ** -0.5
    model = irfft(predicted * flatten, size)[:, past - search : past + length + search]
    recorded = irfft(rfft(recorded, size) * flatten, size)[:, past : past + length]

    weights = np.exp(-np.arange(length) / (COMPARE_DECAY_S * rate))
    match, model_energy = sliding_fits(model, weights * recorded, weights)
    recorded_energy = np.sum(weights * recorded**2) + TINY
    correlation = match / np.sqrt(model_energy * recorded_energy)
    best = int(np.abs(correlation).argmax())
    if abs(correlation[best]) < MATCH_CORRELATION:
        most = float(np.sqrt(recorded_energy / model_energy[search]))
        return onset_lag, (UNMATCHED_FRACTION * most, most)
    least = float((match / model_energy)[best])
    return onset_lag + search - best, (least, least / abs(float(correlation[best])))
