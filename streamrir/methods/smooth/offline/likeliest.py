"""The travel, decay and noise under which a stretch of audio is likeliest.

They are first chosen on a few strong bands, and then refined in every band.
"""

from bisect import bisect
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize_scalar

from streamrir.basics.machine.cores import on_both_cores
from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import power, smoothed
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import PRECURSORS
from streamrir.methods.smooth.offline.subband import NOISE_RANGE, UNUSED, Band
from streamrir.methods.smooth.offline.travel import Travel
from streamrir.motion.trajectory import Trajectory

PROBES = 5
PROBED_SHARE = 0.6  # probes come from the lower bands, where every feed and loudspeaker has sound
SPEEDS_M_S = np.geomspace(0.005, 2, 13).tolist()  # the coarse search
ROUGHNESS, ROUGH_START = 0.03, 0.8  # tried as well, from this share of the speed, which has had to stand in for it
PACE_PASSES = 2  # of reading the changes of speed off the fitted taps, and fitting again
PACE_EVIDENCE = 20.0  # log-likelihood that they must gain, being fitted to the same samples
PACE_REACH = 8  # band samples on each side over which the speed is averaged
WAYPOINT_REACH_S = 0.5  # a known RIR this far outside a stretch still says something about it
SPEED_PRECISION = 0.03  # relative
FIRST_SPEED_M_S = 0.3  # for a first guess at the noise, before any speed is known
FIRST_NOISE = 0.05  # of a band's power
# Relative errors that a route's RIRs are tried with: well measured, roughly right, or of no use.
KNOWN_ERRORS = (1e-3, 0.1, UNUSED)
NEIGHBOUR_BANDS = 7  # pooled when refining the decay, which changes slowly with frequency
NEIGHBOUR_LAGS, LATE_LAG = 5, 3  # after the first reflections, neighbouring lags are pooled too
SLOWER, UNLIKE_RATIO = 0.7, 1.4  # of the speed and of the misfit, by which a microphone is fitted apart
FREEDOM_FLOOR = 1e-3  # a tap about which the data says nothing keeps its variance
LEVEL_FLOOR = 0.1  # likewise for a band's level
# Where the feed is too weak to tell, a band's RIR is not thought louder than this times the typical one.
LOUDEST_BAND = 10.0


class Belief(NamedTuple):
    """What is known before hearing the stretch."""

    decay_s: float
    top_speed_m_s: float | None
    trajectory: Trajectory | None  # on the stretch's clock


class Learned(NamedTuple):
    travel: Travel
    known_error: float
    decay: Array  # the share of a band's power in each tap
    noise_power: float
    typical_gain: float  # of power
    is_unlike: Array  # the microphones, if any, that the others' speed or noise does not suit


def learn_on_probes(bands: list[Band], times_s: Array, belief: Belief, has_known: bool) -> Learned:
    probes, loudspeakers = strongest(bands[2 : int(PROBED_SHARE * len(bands))], PROBES), bands[0].loudspeakers
    count = len(bands[0].variances) // loudspeakers
    decay = np.tile(prior.decay(count, times_s[1] - times_s[0], belief.decay_s), loudspeakers)
    typical_gain = sum(band.mic_power for band in probes) / sum(band.feed_power for band in probes)
    for band in probes:
        _start(band, decay, FIRST_NOISE, typical_gain)
    travel = _learn_travel(probes, times_s, belief.top_speed_m_s, belief.trajectory)
    is_unlike = _unlike(probes, travel) if len(probes[0].misfits) > 1 else np.zeros(1, bool)
    known_error = max(KNOWN_ERRORS, key=partial(_likelihood, probes, travel)) if has_known else UNUSED
    decay = np.mean([band.variances / band.variances.sum() for band in probes], axis=0)
    noise_power = float(np.median([band.noise * band.mic_power for band in probes]))
    return Learned(travel, known_error, decay, noise_power, typical_gain, is_unlike)


def learn_everywhere(bands: list[Band], learned: Learned) -> None:
    """Set every band's variances and noise."""
    for band in bands:
        _start(band, learned.decay, learned.noise_power / band.mic_power, learned.typical_gain)
    _refine(bands, learned.travel, learned.known_error)


def _unlike(probes: list[Band], travel: Travel) -> Array:
    """The fastest microphone sets the speed and the noisiest the noise, so look for slower ones, then quieter ones."""
    likelihoods = []
    for each in (travel.scaled(SLOWER), travel):
        shared, misfits = _likelihood(probes, each), np.sum([band.misfits for band in probes], axis=0)
        likelihoods.append(shared + misfits.mean() - misfits)
    if 0 < (is_slower := likelihoods[0] > likelihoods[1] + PACE_EVIDENCE).mean() < 1:
        return is_slower
    return UNLIKE_RATIO * misfits < misfits.max()


def _start(band: Band, decay: Array, noise: float, typical_gain: float) -> None:
    band.noise = float(np.clip(noise, *NOISE_RANGE))
    level = min(max(1 - band.noise, LEVEL_FLOOR), LOUDEST_BAND * typical_gain / band.gain**2)
    band.variances = level * decay / decay.sum()


def strongest(bands: list[Band], count: int) -> list[Band]:
    """One from each of `count` groups of neighbours."""
    groups = np.array_split(np.arange(len(bands)), count)
    return [max((bands[at] for at in group), key=lambda band: band.mic_power * band.feed_power) for group in groups]


def _learn_travel(probes: list[Band], times_s: Array, top_m_s: float | None, trajectory: Trajectory | None) -> Travel:
    """The known or the likeliest steady speed first, and then changes of speed for as long as they are likelier."""
    ends_s = times_s[[0, -1]] + [-WAYPOINT_REACH_S, WAYPOINT_REACH_S]
    steady = Travel(ends_s, ends_s - ends_s[0])
    travel = steady.scaled(FIRST_SPEED_M_S if top_m_s is None else top_m_s)
    _refine(probes, travel, passes=2)
    if top_m_s is None:
        score = cache(lambda at: _likelihood(probes, steady.scaled(SPEEDS_M_S[at])))
        # The likelihood has one peak, so halving finds the first speed after which it falls.
        peak = bisect(range(len(SPEEDS_M_S) - 1), False, key=lambda at: score(at + 1) < score(at))
        travel = steady.scaled(SPEEDS_M_S[peak])
    knots_s = np.r_[ends_s[0], times_s, ends_s[1]]
    if trajectory:  # it may be late, or in the wrong units, so the audio has to bear it out
        known = Travel(knots_s, trajectory.distance_at(knots_s) - trajectory.distance_at(ends_s[0]))
        travel = known if _likelihood(probes, known) + PACE_EVIDENCE > _likelihood(probes, travel) else travel
    _refine(probes, travel, passes=2)
    travel, best = _best_scale(probes, travel) if top_m_s is None else (travel, _likelihood(probes, travel))
    rough = travel._replace(roughness=ROUGHNESS)
    rough, likelihood = (
        _best_scale(probes, rough.scaled(ROUGH_START)) if top_m_s is None else (rough, _likelihood(probes, rough))
    )
    if likelihood > best:
        _refine(probes, rough)
        travel, best = rough, _likelihood(probes, rough)
    for _ in range(PACE_PASSES):
        paces = np.pad(_paces(probes, travel, times_s), 1, "edge")
        changing = Travel(knots_s, np.r_[0, np.cumsum(paces * np.diff(knots_s))], travel.roughness)
        changing, likelihood = _best_scale(
            probes, changing, np.inf if top_m_s is None else top_m_s / (paces.max() + TINY)
        )
        if not likelihood > best + PACE_EVIDENCE:
            break
        travel, best = changing, likelihood
        _refine(probes, travel)
        best = _likelihood(probes, travel)
    _refine(probes, travel)
    return travel


def _likelihood(probes: list[Band], travel: Travel, known_error: float = UNUSED) -> float:
    """For each microphone, so that evidence counts alike however many there are."""
    return sum(on_both_cores(lambda band: band.fit(travel, known_error), probes)) / len(probes[0].misfits)


def _best_scale(probes: list[Band], travel: Travel, most: float = np.inf) -> tuple[Travel, float]:
    reach = np.log(SPEEDS_M_S[1] / SPEEDS_M_S[0])
    top = min(reach, np.log(most))
    search = minimize_scalar(
        lambda change: -_likelihood(probes, travel.scaled(np.exp(change))),
        bounds=(top - 2 * reach, top),
        options={"xatol": SPEED_PRECISION},
    )
    return travel.scaled(np.exp(search.x)), -search.fun


def _paces(probes: list[Band], travel: Travel, times_s: Array) -> Array:
    """The speed between each time and the next, from how fast the fitted taps change: ρ has a curvature of 1/3."""
    changes, sizes = np.zeros((2, len(times_s) - 1))
    for band in probes:
        band.fit(travel)
        taps = band.taps_at(times_s, band.amplitudes(band.solutions)) / band.gain
        changes += power(np.diff(taps, axis=1)).sum(axis=(0, 2))
        sizes += power(taps[:, 1:]).sum(axis=(0, 2)) * prior.phases(band.top_hz, times_s[1] - times_s[0]) ** 2 / 3
    reach = min(PACE_REACH, len(times_s) // 3)
    return np.sqrt(smoothed(changes, reach) / (smoothed(sizes, reach) + TINY))


def _refine(bands: list[Band], travel: Travel, known_error: float = UNUSED, passes: int = 1) -> None:
    """Update each band's level and noise on its own, and its decay together with its neighbours."""

    def freedoms(band: Band) -> tuple[Array, Array]:
        band.fit(travel, known_error)
        found = band.refine()
        band.release()
        return found

    for _ in range(passes):
        used, allowed = np.array(on_both_cores(freedoms, bands)).transpose(1, 0, 2)
        levels = (used.sum(axis=1) + LEVEL_FLOOR) / (allowed.sum(axis=1) + LEVEL_FLOOR)
        pooled = uniform_filter1d(np.stack([used / levels[:, None], allowed]), NEIGHBOUR_BANDS, axis=1)
        pooled = pooled.reshape(2, len(bands), bands[0].loudspeakers, -1)
        late = np.arange(pooled.shape[3]) > PRECURSORS + LATE_LAG
        pooled = np.maximum(pooled + late * uniform_filter1d(pooled, NEIGHBOUR_LAGS) / 2, 0) + FREEDOM_FLOOR
        used, allowed = pooled.reshape(2, len(bands), -1)
        for band, change in zip(bands, levels[:, None] * used / allowed, strict=True):
            band.variances = band.variances * change
