"""The speed along a segment that maximises the marginal likelihood of a few bands, the test bands.

A steady speed is found by a line search. Its changes are first read off the fitted taps, which blurs them. Then they
are tried as a machine's `stop_and_go`, or else sharpened: the likelihood is a sum over samples, so one fit with every
speed scaled says where that scale does better.
"""

from bisect import bisect
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import softmax

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import moving_average, power
from streamrir.machine import on_both_cores
from streamrir.methods.offline.gaussian_process import UNUSED, BandProcess
from streamrir.methods.offline.kernel import DiffuseKernel
from streamrir.methods.offline.stop_and_go import StopAndGo, are_fast
from streamrir.methods.subband import prior
from streamrir.motion.path import MicPath

SPEEDS_M_S = np.geomspace(0.005, 2, 13).tolist()  # the coarse search
FIRST_SPEED_M_S = 0.3  # for a first guess at the noise, before any speed is known
SPEED_PRECISION = 0.03  # relative
ROUGHNESS = 0.03  # tried as well, ...
ROUGH_START = 0.8  # ... from this fraction of the speed, which has had to stand in for it
WAYPOINT_REACH_S = 0.5  # a known RIR this far outside a segment still says something about it
PACE_PASSES = 2  # of reading the changes of speed, and then of sharpening them
PACE_EVIDENCE = 20.0  # log-likelihood that a change must gain, being fitted to the same samples
PACE_REACH = 8  # band samples on each side over which the speed is averaged
RESTING_FRACTION = 0.25  # of the usual speed; a rest is read as up to this much
SCALES = np.array([1, 0.4, 0.75, 1.4, 2])  # that are tried at each moment
SCALE_EVIDENCE = 5.0  # log-likelihood that chance gives a scale over such a stretch


class KnownMotion(NamedTuple):
    top_speed_m_s: float | None
    mic_path: MicPath | None  # on the segment's clock


def log_likelihood(test_bands: list[BandProcess], kernel: DiffuseKernel, known_error: float = UNUSED) -> float:
    """For each microphone, so that evidence counts alike however many there are."""
    total = sum(on_both_cores(lambda band: band.fit(kernel, known_error), test_bands))
    return total / len(test_bands[0].innovation_energies)


class SpeedSearch:
    """`refine` fits the test bands' other hyperparameters to a kernel."""

    def __init__(
        self, test_bands: list[BandProcess], times_s: Array, known: KnownMotion, refine: Callable[[DiffuseKernel], None]
    ) -> None:
        self._test_bands = test_bands
        self._times_s = times_s
        self._known = known
        self._refine = refine
        self._knots_s = np.r_[times_s[0] - WAYPOINT_REACH_S, times_s, times_s[-1] + WAYPOINT_REACH_S]
        self._most_m_s = np.inf if known.top_speed_m_s is None else known.top_speed_m_s

    def best_kernel(self) -> DiffuseKernel:
        self._kernel, self._best = self._scaled_if_unknown(self._first_kernel())
        if self._improve(self._read) and not self._improve(self._as_stop_and_go):
            self._improve(self._sharpened)
            self._improve(self._with_rests)
        rough, found = self._scaled_if_unknown(self._kernel._replace(roughness=ROUGHNESS), ROUGH_START)
        if found > self._best:
            self._kernel = rough
            self._refine(rough)
        self._refine(self._kernel)
        return self._kernel

    def _first_kernel(self) -> DiffuseKernel:
        """The known motion, or the best of a few steady speeds."""
        top_m_s, mic_path = self._known
        ends_s = self._knots_s[[0, -1]]
        steady = DiffuseKernel(ends_s, ends_s - ends_s[0])
        test_bands = self._test_bands
        kernel = steady.scaled(FIRST_SPEED_M_S if top_m_s is None else top_m_s)
        for _ in range(2):
            self._refine(kernel)
        if top_m_s is None:
            score = cache(lambda at: log_likelihood(test_bands, steady.scaled(SPEEDS_M_S[at])))
            # The likelihood has one peak, so halving finds the first speed after which it falls.
            peak = bisect(range(len(SPEEDS_M_S) - 1), False, key=lambda at: score(at + 1) < score(at))
            kernel = steady.scaled(SPEEDS_M_S[peak])
        if mic_path:  # it may be late, or in the wrong units, so the audio has to bear it out
            distances_m = mic_path.distance_at(self._knots_s)
            logged = DiffuseKernel(self._knots_s, distances_m - distances_m[0])
            if log_likelihood(test_bands, logged) + PACE_EVIDENCE > log_likelihood(test_bands, kernel):
                kernel = logged
        for _ in range(2):
            self._refine(kernel)
        return kernel

    def _improve(self, propose: Callable[[], tuple[DiffuseKernel, float]]) -> bool:
        """Returns whether any proposal was taken."""
        for passes in range(PACE_PASSES):
            kernel, found = propose()
            if not found > self._best + PACE_EVIDENCE:
                return passes > 0
            self._refine(kernel)
            self._kernel = kernel
            self._best = log_likelihood(self._test_bands, kernel)
        return True

    def _read(self) -> tuple[DiffuseKernel, float]:
        """The speed between each time and the next, from how fast the fitted taps change: ρ has a curvature of 1/3."""
        times_s = self._times_s
        changes, sizes = np.zeros((2, len(times_s) - 1))
        for band in self._test_bands:
            band.fit(self._kernel)
            taps = band.taps_at(times_s, band.amplitudes(band.solutions)) / band.gain
            changes += power(np.diff(taps, axis=1)).sum(axis=(0, 2))
            sizes += power(taps[:, 1:]).sum(axis=(0, 2)) * prior.phases(band.top_hz, times_s[1] - times_s[0]) ** 2 / 3
        reach = min(PACE_REACH, len(times_s) // 3)
        speeds_m_s = np.sqrt(moving_average(changes, reach) / (moving_average(sizes, reach) + TINY))
        kernel = self._through(np.pad(speeds_m_s, 1, "edge"))
        return self._best_scale(kernel, self._most_m_s / (speeds_m_s.max() + TINY))

    def _as_stop_and_go(self) -> tuple[DiffuseKernel, float]:
        if not (motion := StopAndGo.like(self._knots_s, self._kernel.speeds_m_s(self._knots_s))):
            return self._kernel, -np.inf
        motion = motion.maximum_likelihood(
            lambda each: log_likelihood(self._test_bands, self._through(each.between(self._knots_s)))
        )
        return self._best_scale(self._through(motion.between(self._knots_s)), self._most_m_s / motion.speeds_m_s.max())

    def _with_rests(self) -> tuple[DiffuseKernel, float]:
        speeds_m_s = self._kernel.speeds_m_s(self._knots_s)
        kernel = self._through(speeds_m_s * are_fast(speeds_m_s, RESTING_FRACTION))
        return kernel, log_likelihood(self._test_bands, kernel)

    def _sharpened(self) -> tuple[DiffuseKernel, float]:
        tried_m_s = np.minimum(np.outer(SCALES, self._kernel.speeds_m_s(self._knots_s)), self._most_m_s)

        def by_sample(band: BandProcess) -> list[Array]:
            return [band.sample_log_likelihoods(self._through(each)) for each in tried_m_s]

        # A sample's likelihood is given those before it, so a moment's speed shows in the samples after it.
        of_all_bands = np.sum(on_both_cores(by_sample, self._test_bands), axis=0)
        sums = np.pad(of_all_bands, ((0, 0), (1, 2 * PACE_REACH))).cumsum(axis=1)
        scores = (sums[:, 2 * PACE_REACH :] - sums[:, : -2 * PACE_REACH]) / SCALE_EVIDENCE - (SCALES != 1)[:, None]
        kernel = self._through(moving_average(np.sum(softmax(scores, axis=0) * tried_m_s, axis=0), PACE_REACH // 2))
        return kernel, log_likelihood(self._test_bands, kernel)

    def _through(self, speeds_m_s: Array) -> DiffuseKernel:
        return DiffuseKernel(self._knots_s, np.r_[0, np.cumsum(speeds_m_s * np.diff(self._knots_s))])

    def _scaled_if_unknown(self, kernel: DiffuseKernel, start: float = 1) -> tuple[DiffuseKernel, float]:
        if self._known.top_speed_m_s is None:
            return self._best_scale(kernel.scaled(start))
        return kernel, log_likelihood(self._test_bands, kernel)

    def _best_scale(self, kernel: DiffuseKernel, most: float = np.inf) -> tuple[DiffuseKernel, float]:
        reach = np.log(SPEEDS_M_S[1] / SPEEDS_M_S[0])
        top = min(reach, np.log(most))
        search = minimize_scalar(
            lambda change: -log_likelihood(self._test_bands, kernel.scaled(np.exp(change))),
            bounds=(top - 2 * reach, top),
            options={"xatol": SPEED_PRECISION},
        )
        return kernel.scaled(np.exp(search.x)), -search.fun
