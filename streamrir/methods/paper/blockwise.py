"""The paper's filter in blocks: fixed Q = q I and R, and the route's transition taken on trust.

For observations t = 1..B steps after a chunk begins, the process noise of those steps enters exactly:

    C = X P + q diag(t) X        S = X P Xᵀ + q (X Xᵀ) ∘ min(tᵢ, tⱼ) + R I        P += B q I − Gᵀ G

With A = I this is the literal filter. With motion, Aᵗ h follows a parabola through three warps of h,
P moves between chunks, and a tap that A zeroes holds one step's noise, which joins R.

Its plain numpy twin is `literal`, and `tests/methods/test_paper.py` holds the two together.
"""

import numpy as np

from streamrir.dsp.responses import slide
from streamrir.dsp.signals import Array, Channels
from streamrir.jit import called_from_python, multiply
from streamrir.methods.interface import Block, Method, Step
from streamrir.methods.kalman import Covariance, innovation_whitener, regressors
from streamrir.motion.route import Route, waypoint_rirs
from streamrir.motion.warp import warp
from streamrir.settings import Settings

PAPER_PROCESS_NOISE = 1e-3  # −30 dB
CHUNK = 128  # samples; longer chunks spend more on S, shorter ones on overhead
COLD_VARIANCE = 1e3  # P(0) in units of q when no initial RIR is known; with one it is q
LARGEST_VARIANCE = 1e5  # in units of q; beyond it float32 would lose q itself
# R when it is not given, as a fraction of q |x|² at the feed's loudest: nothing beside S while the feed
# plays, so the filter acts as the paper's R = 0, but a pause no longer amplifies the mic's noise.
PAUSE_GUARD = 0.1
# As in the paper's fourth experiment, empty rows get ones when the intervals miss this much energy.
FILL_ABOVE_FRACTION = 0.02
CALIBRATION_FORGETTING = 0.95  # a chunk; smooths the measured scale of P over about 20 chunks

called_from_python(innovation_whitener, multiply)


class PaperTracker(Method):
    """Microphones share one filter unless the route gives each its own transition."""

    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        self._taps = taps = settings.taps
        self.feed_span = settings.block + taps - 1
        self.mic_span = settings.block
        q = PAPER_PROCESS_NOISE if settings.process_noise is None else settings.process_noise
        variance = settings.initial_covariance
        if variance is None:
            variance = q if route else COLD_VARIANCE * q
        rirs = waypoint_rirs(route, 0, channels, taps)[:, 0] if route else np.zeros((channels.mics, taps), np.float32)
        self._filters = []
        for channel, group in enumerate(np.split(rirs, route.rirs.shape[1] if route else 1)):
            motion = _Motion(route, channel, taps, settings.fill_empty_rows)
            self._filters.append(_BlockFilter(group, motion, settings.omega, q, settings.measurement_noise, variance))

    def push(self, block: Block) -> list[Step]:
        feed, mic, start, valid, weights = block
        present = np.ones(mic.shape, bool) if weights is None else ~weights.missing[:, -mic.shape[1] :]
        rows = regressors(feed[0], self._taps)
        residual = np.zeros_like(mic)
        groups = len(self._filters)
        for each, signal, known, out in zip(
            self._filters, *(np.split(part, groups) for part in (mic, present, residual)), strict=True
        ):
            for first in range(0, valid, CHUNK):
                chunk = slice(first, min(first + CHUNK, valid))
                own_rows = np.ascontiguousarray(rows[chunk])
                out[:, chunk] = each.advance(own_rows, signal[:, chunk], known[:, chunk], start + first)
        rirs, rates, errors = (np.concatenate(part) for part in zip(*(f.state() for f in self._filters), strict=True))
        return [Step(start + valid - 1, rirs[:, None], rates[:, None], errors, residual)]

    def retime(self, times_s: Array) -> None:
        for each in self._filters:
            each.motion.retime(times_s)

    def slide(self, taps: int) -> list[Step]:
        for each in self._filters:
            each.slide(taps)
        return []


class _Motion:
    """A route's transitions for one microphone, as a delay rate and a keep-or-zero flag for each tap."""

    def __init__(self, route: Route | None, channel: int, taps: int, fill_empty_rows: bool | None) -> None:
        self._samplerate = route.samplerate if route else 1
        self.retime(route.times_s if route else np.zeros(1))
        self._at_rest = np.zeros(taps), np.ones(taps, bool)
        self._legs = []
        for index, legs in enumerate(route.legs if route else ()):
            assert route
            shifts, owned = legs[channel].transition.row_shifts(taps)
            energy = route.rirs[index, channel, :taps] ** 2
            missed = energy[~owned[: len(energy)]].sum() > FILL_ABOVE_FRACTION * energy.sum()
            fill = missed if fill_empty_rows is None else fill_empty_rows
            self._legs.append((shifts / legs[channel].transition.steps, owned | fill))

    def retime(self, times_s: Array) -> None:
        self._marks = np.round(times_s * self._samplerate)

    def at(self, sample: float) -> tuple[Array, Array]:
        leg = int(np.searchsorted(self._marks, sample)) - 1
        return self._legs[leg] if 0 <= leg < len(self._legs) else self._at_rest


class _BlockFilter:
    def __init__(
        self, rirs: Array, motion: _Motion, omega: int, q: float, noise: float | None, initial_variance: float
    ) -> None:
        self.rirs = rirs
        self.motion = motion
        self._omega = omega
        self._q = q
        self._noise = noise
        self.covariance = Covariance(1, rirs.shape[1])
        self.covariance.reset(initial_variance)
        self._largest_trace = rirs.shape[1] * max(LARGEST_VARIANCE * q, initial_variance)
        self._loudest = 0.0
        self._kept = np.ones(0, bool)
        self._rates = np.zeros(rirs.shape[1])
        self._scale = np.ones(len(rirs))

    def state(self) -> tuple[Array, Array, Array]:
        # q is a tuning value and no true variance, so P is scaled by how large the innovations really are.
        return self.rirs, np.broadcast_to(self._rates, self.rirs.shape), self._scale * self.covariance.trace()

    def slide(self, taps: int) -> None:
        self.rirs = slide(self.rirs, taps)
        self.covariance.slide(taps, self.covariance.largest_variance())

    def advance(self, rows: Array, mic: Array, present: Array, start: int) -> Array:
        """Take one chunk, and return each sample's error before that sample was used. A missing one has none."""
        samples = start + np.arange(len(rows))
        self._rates, kept = self.motion.at(samples.mean())
        errors = (mic - self._predict(rows, kept)) * present
        observed = np.flatnonzero((samples % self._omega == 0) & (samples > 0) & present.any(axis=0))
        # Steps with nothing to observe add their noise all the same.
        updates = np.count_nonzero((samples % self._omega == 0) & (samples > 0))
        self.covariance.add_variance(self._q * (updates - len(observed)))
        if len(observed):
            gains, innovations, errors[:, observed] = self._update(rows[observed], errors[:, observed], kept)
            skipped = np.setdiff1d(np.arange(len(rows)), observed, assume_unique=True)
            errors[:, skipped] -= innovations @ (gains @ rows[skipped].T * (observed[:, None] < skipped))
        self.covariance.cap(self._largest_trace)
        return errors * present

    def _predict(self, rows: Array, kept: Array) -> Array:
        before = self.rirs * kept
        shifts = self._rates * len(rows)
        moved = self.covariance.move(shifts) is not None
        if moved or kept is not self._kept:
            self._kept = kept
            self.covariance.keep_only(kept)
        self.rirs = warp(before, shifts) * kept
        first, middle, last = np.stack([before, warp(before, shifts / 2) * kept, self.rirs]) @ rows.T
        t = np.arange(1, len(rows) + 1, dtype=np.float32) / len(rows)
        return first + t * (4 * middle - 3 * first - last) + t**2 * 2 * (first - 2 * middle + last)

    def _update(self, rows: Array, errors: Array, kept: Array) -> tuple[Array, Array, Array]:
        """Returns G, w, and the errors as the literal filter would have met them: diag(L) w."""
        energies = np.vecdot(rows, rows)
        self._loudest = max(self._loudest, float(energies.max()))
        noise = PAUSE_GUARD * self._q * self._loudest if self._noise is None else self._noise
        rows = rows * kept
        steps = np.arange(1, len(rows) + 1, dtype=np.float32)

        covariance = self.covariance.tiles[0]
        cross = rows @ covariance + self._q * steps[:, None] * rows
        # Row i of C Xᵀ holds tᵢ where S wants min(tᵢ, tⱼ). They agree in the upper triangle, which is all that is read.
        predicted = cross @ rows.T
        predicted.ravel()[:: len(rows) + 1] += self._q * (energies - np.vecdot(rows, rows))
        whitener = np.empty_like(predicted)
        innovation_whitener(predicted, noise, whitener)
        gains = whitener @ cross
        innovations = errors @ whitener.T

        self.rirs = self.rirs + innovations @ gains
        multiply(-1, gains.T, gains, 1, covariance)
        covariance.ravel()[:: len(kept) + 1] += self._q * len(rows) * kept
        self._scale += (1 - CALIBRATION_FORGETTING) * (np.mean(innovations**2, axis=1) - self._scale)
        return gains, innovations, innovations / whitener.diagonal()
