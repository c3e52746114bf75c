"""The self-tuning tracker: the paper's Kalman filter, with the motion, Q and R learned from the audio.

    h(l) = A(θ) h(l − 1) + process noise        y = X h + the tail's sound + measurement noise

The state h is the RIR at the middle of block l, with the loudspeakers' taps end to end. Each block:

1. The time update: A warps h by the `delay_rates`, which the `route_prior` informs, and `process_noise` adds Q.
2. The prediction of the mic signal y, the `tail` of late reverberation included.
3. Prewhitening of the errors and the feed, by `measurement_noise`.
4. The measurement `update` of h. The rates, Q, R and the tail learn from the same errors.

Q, P's start and its bound are scaled by the `path_gain`, which also restarts a filter that has diverged.

The plain numpy twin of its update is in `tests/methods/test_update.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from streamrir.dsp.responses import resized, slide
from streamrir.dsp.rumble import FEWEST_SAMPLES, without_rumble
from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.dsp.spectra import energies
from streamrir.methods.adaptive.assessment import LARGEST_ERROR_FRACTION, Assessment, block_powers
from streamrir.methods.adaptive.delay_rates import DelayRates
from streamrir.methods.adaptive.measurement_noise import WHITENING_ORDER, MeasurementNoise
from streamrir.methods.adaptive.process_noise import ProcessNoise
from streamrir.methods.adaptive.regressors import moving_sound, sound
from streamrir.methods.adaptive.route_prior import RoutePrior
from streamrir.methods.adaptive.tail import Tail
from streamrir.methods.adaptive.update import Update
from streamrir.methods.interface import Block, Method, Step, Weights
from streamrir.methods.kalman import KNOWN_ERROR, Covariance
from streamrir.methods.path_gain import PathGain
from streamrir.motion.route import Route
from streamrir.motion.warp import slope, warp
from streamrir.report.findings import Finding
from streamrir.settings import Settings

ROUNDING_FRACTION = 1e-6  # of P's largest variance, added to all so that float32 keeps P positive
# When idle it makes so many observations in one of so many blocks: enough for the delay rates and the residual.
IDLE_OBSERVATIONS, IDLE_EVERY_BLOCKS = 256, 4
TRACKED_TAPS = 1024  # beyond these it costs much and adds little


class _Size(NamedTuple):
    budget: float  # the most taps × samples a second that it is used for
    tile_taps: int  # of the covariance
    chunk: int  # observations in one update; more spend longer on S, and gain up to 0.7 dB in a dead room


# Longer RIRs get a coarser model so that they stay in real time. docs/figures.md gives the cost in accuracy.
SIZES = (_Size(1.7e7, 64, 64), _Size(np.inf, 32, 32))
# Likewise for the taps of all microphones: within it, a delay rate is judged by the taps of so many more knots on each
# side. Beside judging by all, that costs a dead room up to 0.4 dB, and no more knots 0.8 dB. A live one loses nothing.
FAR_RATES_BUDGET, REACH_KNOTS = 1.2e7, 6


def size_for(taps: int, samplerate: int) -> _Size:
    return next(size for size in SIZES if taps * samplerate <= size.budget)


class AdaptiveTracker(Method):
    def __init__(self, settings: Settings, channels: Channels, route: Route | None, economises: bool = True) -> None:
        """One that `economises` judges its rates by nearer taps, and takes shorter chunks in a reverberant room."""
        self._settings = settings
        taps, block, samplerate = settings.taps, settings.block, settings.samplerate
        mics, loudspeakers = channels
        size = size_for(loudspeakers * taps, samplerate)
        tiles = max(1, round(taps / size.tile_taps))
        tile_taps = -(-taps // tiles)
        self._rirs = np.zeros((*channels, tiles * tile_taps), np.float32)
        self._covariance = Covariance(loudspeakers * tiles, tile_taps)
        self.mic_span = block + WHITENING_ORDER
        self._tail = Tail(channels, round(settings.tail_s * samplerate), block, self.mic_span, samplerate)
        self.feed_span = self._state_taps + self._tail.feed_span

        is_large = mics * loudspeakers * taps * samplerate > FAR_RATES_BUDGET
        usual_reach = REACH_KNOTS if economises else taps
        self._rates = DelayRates(tiles, tile_taps, channels, samplerate, 0 if is_large else usual_reach)
        self._process_noise = ProcessNoise(loudspeakers * tiles, tile_taps, mics)
        self._noise = MeasurementNoise(mics, block, settings.measurement_noise)
        self._update = Update(self._covariance, self._rates, self._process_noise, self._noise)
        # In a dead room, and in reverberation, where the shortest lose nothing.
        self._chunks = size.chunk, SIZES[-1].chunk if economises else size.chunk
        self._gain = PathGain(mics)
        self._route = RoutePrior(route, channels, self._state_taps) if route else None
        self.assessment = Assessment(block, channels)
        self._started = False
        self._direction = 1
        self.is_idle = False  # its RIRs are not wanted, so it learns from a part of the audio only
        self.latest_residual: Array = np.zeros((mics, block), np.float32)
        self.refined_residual = self.latest_residual  # after the update: the best estimate of what is not echo

    @property
    def route_findings(self) -> list[Finding]:
        return self._route.findings if self._route else []

    @property
    def mismatched_waypoints(self) -> set[int]:
        """The waypoints that were found not to fit."""
        return self._route.mismatched if self._route else set()

    @property
    def findings(self) -> list[Finding]:
        return self.route_findings + self.assessment.findings

    @property
    def figures(self) -> dict[str, Any]:
        return {"left_out_share": self.assessment.late_fraction}

    @property
    def response(self) -> Array:
        """The early part and the tail together."""
        return np.concatenate([self._rirs, self._tail.rirs], axis=2)

    def turn_around(self) -> None:
        """From now on the blocks come in reverse order."""
        self._direction *= -1
        self._tail.turn_around()

    def adopt(self, route: Route) -> None:
        """Follow this route from now on, and keep what was learned."""
        self._route = RoutePrior(route, Channels(*self._rirs.shape[:2]), self._state_taps, check_start=False)
        self._rates.adopt_route()

    def resume(self, response: Array) -> list[Step]:
        early, late = np.split(resized(response, self._state_taps + self._tail.taps), [self._state_taps], axis=2)
        self._forget(np.ones(len(early), bool))
        self._start_from(early, late)
        return []

    def restart(self) -> None:
        """The next block is taken as the first."""
        self._gain = PathGain(len(self._rirs))
        self._started = False
        self._rirs[:] = 0

    def retime(self, times_s: Array) -> None:
        if self._route:
            self._route.retime(times_s)

    def slide(self, taps: int) -> list[Step]:
        early, late = np.split(slide(self.response, taps), [self._state_taps], axis=2)
        self._rirs = np.ascontiguousarray(early)
        self._tail.replace(late)
        cold_variance = self._pooled(self._gain.energies) / self._rirs[0].size
        self._covariance.slide(taps, cold_variance, self._rirs.shape[1])
        self._rates.slide(taps)
        return []

    def push(self, block: Block) -> list[Step]:
        return [self.step(block)]

    def step(self, block: Block) -> Step:
        """It takes what it needs from the end of the block's feed and mic."""
        block = block._replace(feed=block.feed[:, -self.feed_span :], mic=block.mic[:, -self.mic_span :])
        assessment = self.assessment
        centre = block.start + self._block // 2
        missing = self._missing(block.weights)
        assessment.has_missed |= missing is not None
        before = self._covariance.trace() if assessment.has_missed else 0.0
        rates, slopes = self._time_update(centre)
        predicted = self._covariance.trace() if assessment.has_missed else 0.0

        self.latest_residual = self.refined_residual = block.mic[:, WHITENING_ORDER:]
        is_present = np.ones(len(rates), bool) if missing is None else ~missing.min(axis=1)
        if block.feed.any() and (missing is None or is_present.any()):  # a silent feed is no evidence
            self._observe(block, missing, is_present, rates, slopes)
        after = self._covariance.trace()
        if assessment.has_missed:
            assessment.follow_unobserved(is_present, before, predicted, after)

        sample = min(centre, block.start + block.valid - 1) if block.valid else centre
        rirs = self._rirs if sample == centre else warp(self._rirs, rates * (sample - centre))
        error_energy = (after + assessment.unobserved) / self._noise.weights + self._rates.error_energy()
        error_energy = assessment.conclude(error_energy, self._rirs, self._gain.energies)
        taps = self._settings.taps
        return Step(sample, rirs[..., :taps], rates[..., :taps], error_energy, self.latest_residual)

    @property
    def _block(self) -> int:
        return self.mic_span - WHITENING_ORDER

    @property
    def _state_taps(self) -> int:
        return self._rirs.shape[2]

    def _missing(self, weights: Weights | None) -> Array | None:
        """(mics, samples). A microphone that lacks half of the block counts as lacking all of it."""
        if weights is None or not (missing := weights.missing[:, -self.mic_span :]).any():
            return None
        return missing | (missing.mean(axis=1, keepdims=True) >= 0.5)

    def _observe(self, block: Block, missing: Array | None, is_present: Array, rates: Array, slopes: Array) -> None:
        """Predict the mic, and learn from the errors. A missing sample is taken to be as predicted."""
        feed, mic, start, valid, _ = block
        early_feed = np.ascontiguousarray(feed[:, 1 - self._state_taps - self.mic_span :])
        late = self._tail.predict(feed[:, : self._tail.feed_span])
        early = moving_sound(early_feed, self._rirs, rates, slopes, slope(slopes), WHITENING_ORDER + self._block // 2)
        errors = mic - late - early
        if missing is not None:
            mic = np.where(missing, mic - errors, mic)
            errors = errors * ~missing
        self.assessment.add_block(early_feed, mic, late, errors)
        self._noise.is_present = is_present
        learns = valid >= FEWEST_SAMPLES and not (self.is_idle and start // self._block % IDLE_EVERY_BLOCKS)
        if learns:
            errors = self._restart_if_diverged(early_feed, mic, errors, start, valid)
        self.latest_residual = self.refined_residual = errors[:, WHITENING_ORDER:]
        if learns:
            self._measurement_update(early_feed, mic, errors, start, valid)

    def _time_update(self, centre: int) -> tuple[Array, Array]:
        """Returns the delay rates and the slopes of the moved RIRs."""
        rates = self._rates.rates.reshape(self._rirs.shape)
        samples = self._direction * self._block
        if self._route:
            rates = self._follow(self._route, centre, rates)
        else:
            self._rirs = warp(self._rirs, rates * samples)
        slopes = slope(self._rirs)

        flat_rates, flat_slopes = _flat(rates), _flat(slopes)
        self._move_covariance(flat_rates * samples, flat_slopes)
        self._rates.predict(_flat(self._rirs), flat_rates, flat_slopes, samples)
        if (observability := self.assessment.sweeps.observability) < 1:
            for part in (self._rates, self._process_noise, self._noise):
                part.hold_back(observability)
        self._grow_covariance(flat_slopes)
        return rates, slopes

    def _follow(self, route: RoutePrior, centre: int, last_rates: Array) -> Array:
        """Move the RIRs along the route, and return the delay rates."""
        route_rates, waypoint = route.advance(centre)
        self._rates.follow_route(route_rates)
        if waypoint is not None:
            self._rates.turn_corner()
        rates = self._rates.rates.reshape(self._rirs.shape)
        samples = self._direction * self._block
        if not self._started:
            self._start_from_waypoint(route, centre, rates)
        elif waypoint is None:
            self._rirs = warp(self._rirs, rates * samples)
        else:
            past = np.clip(route.samples_past(waypoint, centre), -self._block, self._block)
            self._rirs = warp(self._rirs, last_rates * (samples - past) + rates * past)
            self._pass_waypoint(route, waypoint, rates * past)
        route.check(self._rirs, rates, self.assessment.error_energy, centre, centre + 2 * self._block)
        return rates

    def _start_from_waypoint(self, route: RoutePrior, centre: int, rates: Array) -> None:
        waypoint = route.nearest_waypoint(centre)
        early, late = np.split(route.rirs(waypoint, self._state_taps + self._tail.taps), [self._state_taps], axis=2)
        travelled = np.clip(route.samples_past(waypoint, centre), 0, self._block)
        self._start_from(warp(early, rates * travelled), late)

    def _start_from(self, early: Array, late: Array) -> None:
        self._rirs = np.ascontiguousarray(early)
        self._tail.start_from(late)
        self._gain.expect(energies(early))
        self._reset_covariance(KNOWN_ERROR)

    def _pass_waypoint(self, route: RoutePrior, waypoint: int, shifts_since: Array) -> None:
        early, late = np.split(route.rirs(waypoint, self._state_taps + self._tail.taps), [self._state_taps], axis=2)
        early = warp(early, shifts_since)
        by_mic = route.weight_of(waypoint, early, self._rirs, self.assessment.error_energy)
        weight = by_mic.astype(np.float32)[:, None, None]
        self._rirs = self._rirs + weight * (early - self._rirs)
        self._tail.move_toward(late, weight)
        self._covariance.scale(1 - float(weight.min()))

    def _move_covariance(self, shifts: Array, slopes: Array) -> None:
        transition = self._covariance.move(shifts[0] if len(shifts) == 1 else self._common(shifts, slopes))
        if transition is not None:
            self._rates.move(transition)

    def _common(self, shifts: Array, slopes: Array) -> Array:
        """A shared P moves, at each tap, with the microphones that have sound there."""
        weights = (self._noise.balance * slopes) ** 2 + np.float32(TINY)
        return np.sum(shifts * weights, axis=0) / weights.sum(axis=0)

    def _grow_covariance(self, slopes: Array) -> None:
        rir_energy = self._pooled(self._gain.energies)
        if self._settings.process_noise is None:
            white = self._process_noise.add_to(self._covariance.tiles, self._noise.balance * slopes, rir_energy)
        else:
            white = self._settings.process_noise * self._block / self._settings.omega
        self._covariance.add_variance(white, ROUNDING_FRACTION)
        self._covariance.cap(LARGEST_ERROR_FRACTION * max(rir_energy, self._pooled(energies(self._rirs))))

    def _restart_if_diverged(self, feed: Array, mic: Array, errors: Array, start: int, valid: int) -> Array:
        """Returns the errors, which a restart turns into the mic signal."""
        real = WHITENING_ORDER + valid
        powers, both = block_powers(feed, self._block, mic[:, :real], errors[:, :real])
        self.assessment.add_powers(powers[2:])
        diverged, rise = self._gain.update(powers)
        mismatches = self._route and self._route.start_mismatches(self._route.nearest_waypoint(start), *both)
        if mismatches or not self._started:
            diverged[:] = True
        if any(diverged):
            self._restart(diverged)
            errors[diverged] = mic[diverged]
        elif self._settings.initial_covariance is None and any(rise):
            variances = self.assessment.error_energy + TINY
            rise *= (variances / (variances + energies(self._rirs))) ** 2
            self._covariance.add_variance(self._pooled(rise) / self._rirs[0].size)
            self._tail.add_variance(rise)
        return errors

    def _measurement_update(self, feed: Array, mic: Array, errors: Array, start: int, valid: int) -> None:
        omega = max(self._settings.omega, self._block // IDLE_OBSERVATIONS * self.is_idle)
        observed = slice(-start % omega, valid, omega)
        if observed.start >= valid:
            return
        rows, white_errors = self._noise.whiten(feed, errors, mic - errors, observed)
        chunk = self._chunks[1] if self.assessment.is_limited_by_reverberation else self._chunks[0]
        corrections = self._update(rows, white_errors, chunk).reshape(self._rirs.shape)
        self._rirs = self._rirs + corrections

        self.refined_residual = (errors - sound(feed, corrections))[:, WHITENING_ORDER:]
        if valid == self._block:
            both = np.concatenate([self.latest_residual, self.refined_residual])
            both = without_rumble(both, 1 - (1 - self._noise.rumble_fractions) ** 2)
            self._tail.learn(both.reshape(2, -1, self._block), self._rirs, self._gain.energies)

    def _restart(self, which: Array) -> None:
        self._rirs = self._rirs * ~which[:, None, None]
        self._forget(which)
        self._reset_covariance(1.0)

    def _forget(self, which: Array) -> None:
        self._rates.restart(which)
        self._tail.restart(which, self._gain.energies)
        self._process_noise.restart()
        self._noise.restart()

    def _reset_covariance(self, error_fraction: float) -> None:
        variance = error_fraction * self._pooled(self._gain.energies) / self._rirs[0].size
        given = None if self._started else self._settings.initial_covariance
        self._covariance.reset(variance if given is None else given)
        self._started = True

    def _pooled(self, by_mic: Array) -> float:
        """Energies of each microphone, as one figure in P's scale."""
        return float(by_mic.dot(self._noise.weights)) / len(by_mic)


def _flat(rirs: Array) -> Array:
    return rirs.reshape(len(rirs), -1)


def companion_tracker(settings: Settings, channels: Channels, route: Route | None) -> AdaptiveTracker:
    """The one that runs beside each smoother, as it is the better where the RIR is a few clean reflections."""
    return AdaptiveTracker(Settings(settings.samplerate, min(settings.taps, TRACKED_TAPS)), channels, route)
