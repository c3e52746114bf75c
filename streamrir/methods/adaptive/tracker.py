"""The self-tuning tracker: the paper's filter, with the motion, Q and R learned from the audio.

The state h is the RIR at the middle of a block, with the loudspeakers' taps end to end. Each block:

1. warp h by the delay rates (`rates`, guided by the route) and add Q (`process_noise`);
2. predict the mic signal, late reverberation (`tail`) included;
3. take out `rumble`, and whiten the errors and the feed (`measurement_noise`);
4. correct h, and let the rates, Q, R (`update`) and the tail learn from the same errors.
"""

from typing import Any, NamedTuple

import numpy as np

from streamrir.basics.likeness import Likeness
from streamrir.basics.rumble import FEWEST_SAMPLES, without_rumble
from streamrir.basics.settings import Settings
from streamrir.basics.signals import TINY, Array, Channels
from streamrir.basics.spectra import energies
from streamrir.basics.taps import fitted, slide
from streamrir.methods.adaptive.guide import Guide
from streamrir.methods.adaptive.limit import REVERBERANT, Limit
from streamrir.methods.adaptive.loudness import block_powers
from streamrir.methods.adaptive.measurement_noise import WHITENING_ORDER, MeasurementNoise
from streamrir.methods.adaptive.process_noise import ProcessNoise
from streamrir.methods.adaptive.rates import RateLearner
from streamrir.methods.adaptive.regressors import moving_sound, sound
from streamrir.methods.adaptive.revisits import SWEPT, Revisits
from streamrir.methods.adaptive.tail import Tail
from streamrir.methods.adaptive.update import Update
from streamrir.methods.interface import Block, Method, Step
from streamrir.methods.kalman import Covariance
from streamrir.methods.level import Level
from streamrir.motion.route import Route
from streamrir.motion.warp import slope, warp

KNOWN_ERROR_SHARE = 1e-3  # of a measured RIR's energy, as its error: −30 dB
LEAST_KEPT_DOUBT = 0.1  # of P, after a waypoint; the microphone never passes exactly where it was measured
LARGEST_ERROR_SHARE = 4.0  # of the expected RIR energy; bounds P through a silence
ROUNDING_SHARE = 1e-6  # of P's largest variance, added to all so that float32 keeps P positive
LIKENESS_MEMORY = 0.992  # a block; 2 s, as what was learned under another mix does not last
RECENT_MEMORY = 0.97  # a block; about one sweep


class _Size(NamedTuple):
    budget: float  # the most taps × samples a second that it is used for
    tile_taps: int  # of the covariance
    chunk: int  # observations in one update; more spend longer on S, fewer on overhead


# Longer RIRs get a coarser model so that they stay in real time. docs/figures.md gives the cost in accuracy.
SIZES = (_Size(1.7e7, 64, 64), _Size(np.inf, 32, 32))
# Likewise for the taps of all microphones. Beyond it the rates are local, which costs a dead room under 1 dB.
WHOLE_RATES_BUDGET = 1.2e7


def size_for(taps: int, samplerate: int) -> _Size:
    return next(size for size in SIZES if taps * samplerate <= size.budget)


class AdaptiveTracker(Method):
    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        taps, block, samplerate = settings.taps, settings.block, settings.samplerate
        (mics, loudspeakers), self._channels = channels, channels
        size = size_for(loudspeakers * taps, samplerate)
        tiles = max(1, round(taps / size.tile_taps))
        tile_taps = -(-taps // tiles)
        self._covariance = Covariance(loudspeakers * tiles, tile_taps)
        self._taps, self._state_taps = taps, tiles * tile_taps
        self._block, self._omega = block, settings.omega
        self._fixed_process_noise, self._initial_covariance = settings.process_noise, settings.initial_covariance
        self.mic_span = block + WHITENING_ORDER
        self._tail = Tail(channels, round(settings.tail_s * samplerate), block, self.mic_span, samplerate)
        self.feed_span = self._state_taps + self._tail.feed_span

        self._rirs = np.zeros((*channels, self._state_taps), np.float32)
        is_local = mics * loudspeakers * taps * samplerate > WHOLE_RATES_BUDGET
        self._rates = RateLearner(tiles, tile_taps, channels, samplerate, is_local)
        self._process_noise = ProcessNoise(loudspeakers * tiles, tile_taps, mics)
        self._noise = MeasurementNoise(mics, block, settings.measurement_noise)
        self._update = Update(self._covariance, self._rates, self._process_noise, self._noise, size.chunk)
        self._level, self._limit, self._revisits = Level(mics), Limit(), Revisits(block)
        self._likeness = Likeness(loudspeakers, block, LIKENESS_MEMORY)
        self._guide = Guide(route, channels, self._state_taps) if route else None
        self._started, self._last_error_energy = False, np.zeros(mics)
        self._direction, self._recent_powers = 1, np.zeros((2, mics))  # of the mic and of the errors
        self.latest_residual: Array = np.zeros((mics, block), np.float32)
        # The last block's residual after the update: the best estimate of what is not echo.
        self.refined_residual = np.zeros((mics, block), np.float32)

    @property
    def warnings(self) -> list[str]:
        return self._guide.warnings if self._guide else []

    @property
    def notes(self) -> list[str]:
        return [SWEPT] if self._revisits.mostly_sweeps else [REVERBERANT] * self._limit.is_reverberation

    @property
    def figures(self) -> dict[str, Any]:
        return {"left_out_share": self._limit.late_share}

    @property
    def is_swept(self) -> bool:
        """Whether the feed has lately been a sweep."""
        return self._revisits.lately_swept

    @property
    def response(self) -> Array:
        """The early part and the tail together."""
        return np.concatenate([self._rirs, self._tail.rirs], axis=2)

    def turn_around(self) -> None:
        """From now on the blocks come in reverse order."""
        self._direction *= -1
        self._tail.turn_around()

    def adopt(self, route: Route) -> bool:
        self._guide = Guide(route, self._channels, self._state_taps, check_start=False)
        self._rates.trust_route()
        return True

    def resume(self, response: Array) -> list[Step]:
        early, late = np.split(fitted(response, self._state_taps + self._tail.taps), [self._state_taps], axis=2)
        self._forget(np.ones(len(early), bool), cold=False)
        self._start_from(early, late)
        return []

    def retime(self, times_s: Array) -> None:
        if self._guide:
            self._guide.retime(times_s)

    def slide(self, taps: int) -> list[Step]:
        early, late = np.split(slide(self.response, taps), [self._state_taps], axis=2)
        self._rirs = np.ascontiguousarray(early)
        self._tail.replace(late)
        self._covariance.slide(
            taps, self._shared(self._level.energies) / self._rirs[0].size, self._channels.loudspeakers
        )
        self._rates.slide(taps)
        return []

    def push(self, block: Block) -> list[Step]:
        return [self.step(*block)]

    def step(self, feed: Array, mic: Array, start: int, heard: int) -> Step:
        centre, block = start + self._block // 2, slice(WHITENING_ORDER, None)
        early_feed = np.ascontiguousarray(feed[:, 1 - self._state_taps - self.mic_span :])
        rates, slopes = self._advance(centre)

        self.latest_residual = self.refined_residual = mic[:, block]
        if feed.any() and mic[:, block].any():  # digital silence is a pause or a muted mic, and no evidence
            late = self._tail.predict(feed[:, : self._tail.feed_span])
            early = moving_sound(
                early_feed, self._rirs, rates, slopes, slope(slopes), WHITENING_ORDER + self._block // 2
            )
            errors = mic - late - early
            self._limit.observe(mic, late, errors)
            self._revisits.hear(early_feed)
            self._likeness.hear(early_feed[:, -self._block :])
            if heard >= FEWEST_SAMPLES:
                errors = self._restart_if_lost(early_feed, mic, errors, start, heard)
            self.latest_residual = self.refined_residual = errors[:, block]
            if heard >= FEWEST_SAMPLES:
                self._learn(early_feed, mic, errors, start, heard)

        sample = min(centre, start + heard - 1) if heard else centre
        rirs = self._rirs if sample == centre else warp(self._rirs, rates * (sample - centre))
        self._last_error_energy = self._error_energy()
        return Step(
            sample, rirs[..., : self._taps], rates[..., : self._taps], self._last_error_energy, self.latest_residual
        )

    def _advance(self, centre: int) -> tuple[Array, Array]:
        """The time update. Returns the delay rates and the slopes of the moved RIRs."""
        rates, samples = self._rates.rates.reshape(self._rirs.shape), self._direction * self._block
        if self._guide:
            rates = self._follow(self._guide, centre, rates)
        else:
            self._rirs = warp(self._rirs, rates * samples)
        slopes = slope(self._rirs)

        flat_rates, flat_slopes = _flat(rates), _flat(slopes)
        self._move_covariance(flat_rates * samples, flat_slopes)
        self._rates.predict(_flat(self._rirs), flat_rates, flat_slopes, samples)
        if (share := self._revisits.share) < 1:
            for part in (self._rates, self._process_noise, self._noise):
                part.hold_back(share)
        self._grow_covariance(flat_slopes)
        return rates, slopes

    def _follow(self, guide: Guide, centre: int, last_rates: Array) -> Array:
        """Move the RIRs along the route, and return the delay rates."""
        route_rates, waypoint = guide.advance(centre)
        self._rates.follow_route(route_rates)
        if waypoint is not None:
            self._rates.turn_corner()
        rates, samples = self._rates.rates.reshape(self._rirs.shape), self._direction * self._block
        if not self._started:
            self._start_from_waypoint(guide, centre, rates)
        elif waypoint is None:
            self._rirs = warp(self._rirs, rates * samples)
        else:
            past = np.clip(guide.samples_past(waypoint, centre), -self._block, self._block)
            self._rirs = warp(self._rirs, last_rates * (samples - past) + rates * past)
            self._pass_waypoint(guide, waypoint, rates * past)
        guide.check(self._rirs, self._last_error_energy, centre + 2 * self._block)
        return rates

    def _start_from_waypoint(self, guide: Guide, centre: int, rates: Array) -> None:
        waypoint = guide.nearest_waypoint(centre)
        early, late = np.split(guide.rirs(waypoint, self._state_taps + self._tail.taps), [self._state_taps], axis=2)
        travelled = np.clip(guide.samples_past(waypoint, centre), 0, self._block)
        self._start_from(warp(early, rates * travelled), late)

    def _start_from(self, early: Array, late: Array) -> None:
        self._rirs = np.ascontiguousarray(early)
        self._tail.start_from(late)
        self._level.expect(energies(early))
        self._reset_covariance(KNOWN_ERROR_SHARE)

    def _pass_waypoint(self, guide: Guide, waypoint: int, shifts_since: Array) -> None:
        early, late = np.split(guide.rirs(waypoint, self._state_taps + self._tail.taps), [self._state_taps], axis=2)
        early = warp(early, shifts_since)
        trust = guide.trust_in(waypoint, early, self._rirs, self._last_error_energy).astype(np.float32)[:, None, None]
        self._rirs = self._rirs + trust * (early - self._rirs)
        self._tail.move_toward(late, trust)
        self._covariance.scale(max(1 - float(trust.min()), LEAST_KEPT_DOUBT))

    def _move_covariance(self, shifts: Array, slopes: Array) -> None:
        transition = self._covariance.move(shifts[0] if len(shifts) == 1 else self._common(shifts, slopes))
        if transition is not None:
            self._rates.move(transition)

    def _common(self, shifts: Array, slopes: Array) -> Array:
        """A shared P moves, at each tap, with the microphones that have sound there."""
        weights = (self._noise.balance * slopes) ** 2 + np.float32(TINY)
        return np.sum(shifts * weights, axis=0) / weights.sum(axis=0)

    def _grow_covariance(self, slopes: Array) -> None:
        rir_energy = self._shared(self._level.energies)
        if self._fixed_process_noise is None:
            white = self._process_noise.add_to(self._covariance.tiles, self._noise.balance * slopes, rir_energy)
        else:
            white = self._fixed_process_noise * self._block / self._omega
        self._covariance.add_variance(white, ROUNDING_SHARE)
        self._covariance.cap(LARGEST_ERROR_SHARE * max(rir_energy, self._shared(energies(self._rirs))))

    def _restart_if_lost(self, feed: Array, mic: Array, errors: Array, start: int, heard: int) -> Array:
        """Returns the errors, which a restart turns into the mic signal."""
        real = WHITENING_ORDER + heard
        powers, both = block_powers(feed, self._block, mic[:, :real], errors[:, :real])
        self._recent_powers = RECENT_MEMORY * self._recent_powers + powers[2:]
        lost, rise = self._level.observe(powers)
        lost |= not self._started
        if self._guide and self._guide.start_misfits(self._guide.nearest_waypoint(start), *both):
            lost[:] = True
        if lost.any():
            self._restart(lost)
            errors[lost] = mic[lost]
        elif self._initial_covariance is None and rise.any():
            doubts = self._last_error_energy + TINY
            rise *= (doubts / (doubts + energies(self._rirs))) ** 2
            self._covariance.add_variance(self._shared(rise) / self._rirs[0].size)
            self._tail.doubt(rise)
        return errors

    def _learn(self, feed: Array, mic: Array, errors: Array, start: int, heard: int) -> None:
        """The measurement update."""
        observed = slice(-start % self._omega, heard, self._omega)
        if observed.start >= heard:
            return
        rows, white_errors = self._noise.whiten(feed, errors, mic - errors, observed)
        corrections = self._update(rows, white_errors).reshape(self._rirs.shape)
        self._rirs = self._rirs + corrections

        self.refined_residual = (errors - sound(feed, corrections))[:, WHITENING_ORDER:]
        if heard == self._block:
            both = np.concatenate([self.latest_residual, self.refined_residual])
            both = without_rumble(both, 1 - (1 - self._noise.rumble_shares) ** 2)
            self._tail.learn(both.reshape(2, -1, self._block), self._rirs, self._level.energies)

    def _restart(self, which: Array) -> None:
        self._rirs = self._rirs * ~which[:, None, None]
        self._forget(which, cold=True)
        self._reset_covariance(1.0)

    def _forget(self, which: Array, cold: bool) -> None:
        self._rates.restart(which)
        self._tail.restart(which, self._level.energies)
        self._process_noise.restart(cold)
        self._noise.restart()

    def _reset_covariance(self, error_share: float) -> None:
        variance = error_share * self._shared(self._level.energies) / self._rirs[0].size
        given = None if self._started else self._initial_covariance
        self._covariance.reset(variance if given is None else given)
        self._started = True

    def _shared(self, by_mic: Array) -> float:
        """Energies of each microphone, as one figure in P's scale."""
        return float(by_mic.dot(self._noise.weights)) / len(by_mic)

    def _error_energy(self) -> Array:
        energy = self._covariance.trace() / self._noise.weights + self._rates.error_energy()
        if self._channels.loudspeakers > 1:  # P's tiles hold no correlation from one loudspeaker to another
            whole = np.maximum(self._level.energies, energies(self._rirs)) + TINY
            energy = np.maximum(energy, whole * self._likeness.unknown_shares(energy / whole))
        if (share := self._revisits.share) < 1:  # P then knows nothing of any motion, but the errors show it
            missed = self._recent_powers[1] / (self._recent_powers[0] + TINY)
            energy = np.maximum(energy, (1 - share) * np.minimum(missed, LARGEST_ERROR_SHARE) * self._level.energies)
        return np.maximum(energy, 0)  # with no noise at all, rounding can take it below


def _flat(rirs: Array) -> Array:
    return rirs.reshape(len(rirs), -1)
