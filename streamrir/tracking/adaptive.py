"""The self-tuning tracker: the paper's filter, with the motion, Q and R learned from the audio.

The state h is the RIR at the middle of a block. Each block:

1. warp h by the delay rates (`rates`, guided by the route) and add Q (`process_noise`);
2. predict the mic signal, late reverberation (`tail`) included;
3. whiten the errors and the feed (`measurement_noise`), and run the block update (`kalman`);
4. let the rates, Q, R and the tail learn from the same errors.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.motion.route import Route
from streamrir.motion.warp import slide, slope, warp
from streamrir.settings import TAIL_S
from streamrir.signals import TINY, Array
from streamrir.tracking.guide import Guide
from streamrir.tracking.interface import Step
from streamrir.tracking.kalman import Covariance, inverse_root, regressors
from streamrir.tracking.level import Level
from streamrir.tracking.measurement_noise import WHITENING_ORDER, MeasurementNoise
from streamrir.tracking.process_noise import SHAPES, ProcessNoise
from streamrir.tracking.rates import RateLearner
from streamrir.tracking.rumble import Rumble
from streamrir.tracking.tail import Tail

CHUNK = 128  # observations in one update; more spend longer on S, fewer on overhead
TILE_TAPS = 128  # wider tiles gain under a decibel
NARROW_TILE_TAPS = 64  # used beyond this many taps × observations a second, to stay in real time
NARROW_ABOVE = 20e6
KNOWN_ERROR_SHARE = 1e-3  # of a measured RIR's energy, as its error: −30 dB
LARGEST_ERROR_SHARE = 4.0  # of the expected RIR energy; bounds P through a silence
ROUNDING_SHARE = 1e-6  # of P's largest variance, added to all so that float32 keeps P positive
# A block that pins down this many degrees of freedom counts half in tuning Q; a pause counts nothing.
HALF_INFORMATIVE = 1.0


class _Update(NamedTuple):
    """What the chunks of one block add up to."""

    states: Array  # (mics, rows, taps): Δh, then ψ, then Uᵀ, after the update
    whitened: Array  # (mics, rows, observations): w, then −L⁻¹ X ψ, then −Mᵀ
    whiteners: list[Array]  # L⁻¹ of each chunk
    noises: list[float]  # R of each chunk


class AdaptiveTracker:
    def __init__(
        self,
        taps: int,
        mics: int,
        block: int,
        route: Route | None,
        *,
        samplerate: int,
        omega: int = 1,
        process_noise: float | None = None,
        measurement_noise: float | None = None,
        initial_covariance: float | None = None,
        tail_s: float = TAIL_S,
    ) -> None:
        tile_taps = TILE_TAPS if taps * samplerate / omega < NARROW_ABOVE else NARROW_TILE_TAPS
        tiles = max(1, round(taps / tile_taps))
        self._covariance = Covariance(tiles, -(-taps // tiles))
        self._taps, self._state_taps = taps, self._covariance.diagonal.size
        self._block, self._omega = block, omega
        self._fixed_process_noise, self._initial_covariance = process_noise, initial_covariance
        self.mic_span = block + WHITENING_ORDER
        self._tail = Tail(mics, round(tail_s * samplerate), block, self.mic_span, samplerate)
        self.feed_span = self._state_taps + self._tail.feed_span

        self._rirs = np.zeros((mics, self._state_taps), np.float32)
        self._rates = RateLearner(self._state_taps, mics, samplerate)
        self._process_noise = ProcessNoise(self._covariance, mics)
        self._noise = MeasurementNoise(mics, block, measurement_noise)
        self._level, self._rumble = Level(mics), Rumble(mics, self.mic_span)
        self._guide = Guide(route, mics, self._state_taps) if route else None
        self.warnings = self._guide.warnings if self._guide else []
        self._started, self._last_error_energy = False, np.zeros(mics)
        self._direction = 1
        self._from_centre = np.arange(self.mic_span, dtype=np.float32) - WHITENING_ORDER - block // 2
        self._transform_size = next_fast_len(self._state_taps + self.mic_span - 1, real=True)
        # The last block's residual after the update: the best estimate of what is not echo.
        self.refined_residual = np.zeros((mics, block), np.float32)

    @property
    def full_rirs(self) -> Array:
        """The early part and the tail together."""
        return np.concatenate([self._rirs, self._tail.rirs], axis=1)

    def turn_around(self) -> None:
        """From now on the blocks come in reverse order."""
        self._direction *= -1
        self._tail.turn_around()

    def retime(self, times_s: Array) -> None:
        if self._guide:
            self._guide.retime(times_s)

    def slide(self, taps: int) -> None:
        self._rirs, self._tail.rirs = np.split(slide(self.full_rirs, taps), [self._state_taps], axis=1)
        self._covariance.slide(taps, self._shared(self._level.rir_energies) / self._state_taps)
        self._rates.slide(taps)

    def step(self, feed: Array, mic: Array, start: int, heard: int) -> Step:
        centre, block = start + self._block // 2, slice(WHITENING_ORDER, None)
        early_feed = feed[1 - self._state_taps - self.mic_span :]
        rates, slopes = self._advance(centre)

        residual = self.refined_residual = mic[:, block]
        if feed.any() and residual.any():  # digital silence is a pause or a muted mic, and no evidence
            spectrum = rfft(early_feed, self._transform_size)
            errors = mic - self._tail.predict(feed[: self._tail.feed_span]) - self._echo(spectrum, rates, slopes)
            if heard:
                real = np.arange(self.mic_span) < WHITENING_ORDER + heard
                rumble = self._rumble.find(errors, real)
                errors = self._learn(early_feed, spectrum, (mic - rumble) * real, (errors - rumble) * real, start, heard)
                errors, self.refined_residual = errors + rumble, self.refined_residual + rumble[:, block]
            residual = errors[:, block]

        sample = min(centre, start + heard - 1) if heard else centre
        rirs = warp(self._rirs, rates * (sample - centre))
        self._last_error_energy = self._error_energy()
        return Step(sample, rirs[:, : self._taps], rates[:, : self._taps], self._last_error_energy, residual)

    def _advance(self, centre: int) -> tuple[Array, Array]:
        """The time update. Returns the delay rates and the slopes of the moved RIRs."""
        rates, samples = self._rates.rates, self._direction * self._block
        if self._guide:
            rates = self._follow(self._guide, centre, rates)
        else:
            self._rirs = warp(self._rirs, rates * samples)
        slopes = slope(self._rirs)

        self._move_covariance(rates * samples, slopes)
        self._rates.predict(self._rirs, rates, slopes, samples)
        self._grow_covariance(slopes)
        return rates, slopes

    def _follow(self, guide: Guide, centre: int, last_rates: Array) -> Array:
        """Move the RIRs along the route, and return the delay rates."""
        route_rates, waypoint = guide.advance(centre)
        self._rates.follow_route(route_rates)
        if waypoint is not None:
            self._rates.turn_corner()
        rates, samples = self._rates.rates, self._direction * self._block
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
        early, late = np.split(guide.rirs(waypoint, self._state_taps + self._tail.taps), [self._state_taps], axis=1)
        travelled = np.clip(guide.samples_past(waypoint, centre), 0, self._block)
        self._rirs = warp(early, rates * travelled)
        self._tail.start_from(late)
        self._level.expect(np.vecdot(early, early))
        self._reset_covariance(KNOWN_ERROR_SHARE)

    def _pass_waypoint(self, guide: Guide, waypoint: int, shifts_since: Array) -> None:
        early, late = np.split(guide.rirs(waypoint, self._state_taps + self._tail.taps), [self._state_taps], axis=1)
        early = warp(early, shifts_since)
        trust = guide.trust_in(waypoint, early, self._rirs, self._last_error_energy).astype(np.float32)[:, None]
        self._rirs = self._rirs + trust * (early - self._rirs)
        self._tail.rirs += trust * late.any(axis=1, keepdims=True) * (late - self._tail.rirs)
        self._covariance.tiles *= max(1 - float(trust.min()), 0.1)

    def _move_covariance(self, shifts: Array, slopes: Array) -> None:
        # A shared P moves, at each tap, with the microphones that have sound there.
        weights = (self._noise.balance * slopes) ** 2 + np.float32(TINY)
        transition = self._covariance.move(np.sum(shifts * weights, axis=0) / weights.sum(axis=0))
        if transition is not None:
            sensitivities = self._rates.sensitivities
            moved = self._covariance.split(sensitivities.reshape(-1, self._state_taps)) @ transition.mT
            self._rates.sensitivities = moved.transpose(1, 0, 2).reshape(sensitivities.shape)

    def _grow_covariance(self, slopes: Array) -> None:
        rir_energy = self._shared(self._level.rir_energies)
        if self._fixed_process_noise is None:
            self._process_noise.add_to_covariance(self._noise.balance * slopes, rir_energy)
        else:
            self._covariance.diagonal[:] += self._fixed_process_noise * self._block / self._omega
        self._covariance.diagonal[:] += ROUNDING_SHARE * self._covariance.diagonal.max()
        self._covariance.cap(LARGEST_ERROR_SHARE * max(rir_energy, self._shared(np.vecdot(self._rirs, self._rirs))))

    def _echo(self, spectrum: Array, rates: Array, slopes: Array) -> Array:
        """The early part's sound, with the RIR moving through the block to second order."""
        terms = np.stack([self._rirs, rates * slopes, rates**2 / 2 * slope(slopes)])
        still, linear, quadratic = self._convolve(spectrum, terms)
        return still + self._from_centre * (linear + self._from_centre * quadratic)

    def _convolve(self, spectrum: Array, rirs: Array) -> Array:
        first = self._state_taps - 1
        sound = irfft(rfft(rirs, self._transform_size) * spectrum, self._transform_size)
        return sound[..., first : first + self.mic_span]

    def _learn(self, feed: Array, spectrum: Array, mic: Array, errors: Array, start: int, heard: int) -> Array:
        """The measurement update. Returns the errors, which a restart turns into the mic signal."""
        if self._guide:
            self._guide.check_start(self._guide.nearest_waypoint(start), mic, errors)
        lost = self._level.observe(feed, mic, errors) | (not self._started)
        if lost.any():
            self._restart(lost)
            errors[lost] = mic[lost]
        self.refined_residual = errors[:, WHITENING_ORDER:]
        observed = slice(-start % self._omega, heard, self._omega)
        if observed.start >= heard:
            return errors

        white_feed, white_errors = self._noise.whiten(feed, errors, mic - errors)
        rows = np.ascontiguousarray(regressors(white_feed, self._state_taps)[observed])
        corrections = self._correct(rows, self._update(rows, white_errors[:, observed]))
        self._rirs = self._rirs + corrections

        self.refined_residual = (errors - self._convolve(spectrum, corrections))[:, WHITENING_ORDER:]
        if heard == self._block:
            self._tail.learn(
                errors[:, WHITENING_ORDER:],
                self.refined_residual,
                self._rirs,
                self._level.rir_energies,
            )
        return errors

    def _restart(self, which: Array) -> None:
        self._rirs = self._rirs * ~which[:, None]
        self._rates.restart(which)
        self._tail.restart(which, self._level.rir_energies)
        self._process_noise.restart()
        self._noise.restart()
        self._reset_covariance(1.0)

    def _reset_covariance(self, error_share: float) -> None:
        variance = error_share * self._shared(self._level.rir_energies) / self._state_taps
        given = None if self._started else self._initial_covariance
        self._covariance.reset(variance if given is None else given)
        self._started = True

    def _update(self, rows: Array, errors: Array) -> _Update:
        """Run Δh, ψ and U of every microphone through the same Kalman gain, in the balanced scale."""
        mics = len(errors)
        rate_rows = self._noise.balance[:, None] * self._rates.sensitivities
        stacked = np.concatenate([np.zeros_like(rate_rows[:, :1]), self._process_noise.sensitivities, rate_rows], 1)
        states, per_mic = stacked.reshape(-1, self._state_taps), stacked.shape[1]
        whitened, whiteners, noises = [], [], []
        for first in range(0, len(rows), CHUNK):
            chunk = rows[first : first + CHUNK]
            cross = self._covariance.times(chunk)
            predicted = cross @ chunk.T
            misses = -(states @ chunk.T)
            misses[::per_mic] += errors[:, first : first + CHUNK]
            noise = self._noise.variance(float(np.mean(misses[::per_mic] ** 2)), float(predicted.diagonal().mean()))
            whiten, noise = inverse_root(predicted, noise)
            gains = whiten @ cross
            whitened.append(misses @ whiten.T)
            states += whitened[-1] @ gains
            self._covariance.downdate(gains)
            whiteners.append(whiten)
            noises.append(noise)
        return _Update(stacked, np.concatenate(whitened, axis=1).reshape(mics, per_mic, -1), whiteners, noises)

    def _correct(self, rows: Array, update: _Update) -> Array:
        """Let the rates, Q and R learn from an update, and return the RIRs' corrections."""
        rate_rows = update.states[:, 1 + SHAPES :]
        effects = -update.whitened[:, 1 + SHAPES :]
        rate_change = self._rates.correct(effects, update.whitened[:, 0])
        corrections = update.states[:, 0] + (rate_change @ rate_rows)[:, 0]
        innovations = update.whitened[:, 0] - (rate_change @ effects)[:, 0]
        self._rates.sensitivities = rate_rows / self._noise.balance[:, None]
        self._process_noise.sensitivities = update.states[:, 1 : 1 + SHAPES]

        # Split the innovations, and their degrees of freedom, into the noise's part and the state's.
        solved, noise_energy, noise_freedom = [], 0.0, 0.0
        for index, (whiten, noise) in enumerate(zip(update.whiteners, update.noises, strict=True)):
            solved.append(innovations[:, index * CHUNK : (index + 1) * CHUNK] @ whiten)  # S⁻¹ e
            noise_energy += noise * float(np.vdot(solved[-1], solved[-1])) / len(innovations)
            noise_freedom += noise * float(np.vdot(whiten.T, whiten.T))
        energy = float(np.vdot(innovations, innovations)) / len(innovations)
        freedom = max(len(rows) - noise_freedom, 0)
        self._noise.learn(float(np.mean(update.noises)) * noise_energy / (noise_freedom + TINY))

        leads = -update.whitened[:, 1 : 1 + SHAPES]
        evidence = np.einsum("msk,mk->s", leads, innovations) / np.sqrt(np.einsum("msk,msk->s", leads, leads) + TINY)
        self._process_noise.weigh(
            evidence / max(1, np.sqrt(energy / len(rows))),
            (energy - noise_energy + 1) / (freedom + 1),
            freedom / (freedom + HALF_INFORMATIVE),
        )
        self._process_noise.remember(corrections, np.concatenate(solved, axis=1) @ rows)
        return corrections / self._noise.balance

    def _shared(self, energies: Array) -> float:
        """Energies of each microphone, as one figure in P's scale."""
        return float(np.mean(energies * self._noise.balance[:, 0] ** 2))

    def _error_energy(self) -> Array:
        energy = self._covariance.trace() / self._noise.balance[:, 0] ** 2 + self._rates.error_energy()
        return np.maximum(energy, 0)  # with no noise at all, rounding can take it below
