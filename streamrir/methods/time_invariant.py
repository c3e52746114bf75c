"""A still microphone has one RIR, so the whole recording is one Bayesian linear regression, whatever was played.

In each band, with the feed's rows X, the taps' variances K and the noise R:

    Σ = (Xᴴ X / R + K⁻¹)⁻¹        g = Σ Xᴴ y / R

K and R follow the `evidence` update. The bands only correct the RIR, by iterative refinement: y is what filtering the
feed with it leaves of the mic, so they set no floor.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.dsp.responses import resized
from streamrir.dsp.signals import TINY, Array, Channels, Repeats
from streamrir.dsp.spectra import power
from streamrir.methods.evidence import evidence_update, pooled_factors
from streamrir.methods.interface import Block, Method, Step
from streamrir.methods.offline.hyperparameters import FIRST_NOISE
from streamrir.methods.subband import prior
from streamrir.methods.subband.figures import Figures, echo_energies
from streamrir.methods.subband.filter_bank import PRECURSORS, SHARP, FilterBank
from streamrir.motion.route import Route
from streamrir.settings import Settings

SEGMENT_BLOCKS = 4000  # about a minute, longer than any sweep
LONGEST_SEGMENT_BLOCKS = 5000  # the last takes in a short rest
RIR_S = 0.8  # modelled at least; less for several loudspeakers, as the cost grows with the cube
SAMPLES_A_TAP = 3  # at least, as far as `taps` allows
LEAST_NOISE = 5e-3  # of a band's power; with less, the bands' own error is fitted
LEAST_GAIN = 0.003  # of the residual's energy, for another correction to be worth making
LEARNING_PASSES, CORRECTIONS = 5, 16
ANALYSED_AT_ONCE = 100  # band samples
BAND_FRACTION = 0.9  # of a band's samples are degrees of freedom; its edges are empty


class TimeInvariantSmoother(Method):
    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        self._taps = settings.taps
        self._block = settings.block
        self._bank = FilterBank(settings.samplerate, SHARP)
        self._shortest = self._taps + round(prior.BEYOND_TAPS_S * settings.samplerate)
        usual = round(RIR_S / channels.loudspeakers**0.6 * settings.samplerate)
        self._length = max(usual, prior.modelled_taps(settings, channels), self._shortest)
        self._stride, self._decay_s = settings.stride, settings.decay_s
        self.feed_span = self._length + self._block
        self.mic_span = self._block
        self._repeats: Repeats | None = None
        self._blocks: list[Block] = []  # each with only its own feed
        self._before = np.zeros((channels.loudspeakers, self._length), np.float32)
        self._figures = Figures(channels.mics, 0.0)

    @property
    def figures(self) -> dict[str, Any]:
        return self._figures.by_key()

    def push(self, block: Block) -> list[Step]:
        if not self._blocks:
            self._before = block.feed[:, : -self._block]
        self._blocks.append(block._replace(feed=block.feed[:, -self._block :].copy()))
        return self._steps(SEGMENT_BLOCKS) if len(self._blocks) == LONGEST_SEGMENT_BLOCKS else []

    def finish(self) -> list[Step]:
        return self._steps(len(self._blocks)) if self._blocks else []

    def slide(self, taps: int) -> list[Step]:
        return self.finish()

    def expect_repeats(self, repeats: Repeats | None) -> None:
        self._repeats = repeats

    def retime(self, times_s: Array) -> None:
        """There is no path to follow."""

    def _steps(self, count: int) -> list[Step]:
        blocks, self._blocks = self._blocks[:count], self._blocks[count:]
        feed = np.concatenate([self._before, *(each.feed for each in blocks)], axis=1)
        mics = np.concatenate([each.mic for each in blocks], axis=1)
        self._before = feed[:, -self._length :].copy()
        padding = self._block - blocks[-1].valid
        length = int(np.clip(mics.shape[1] / len(feed) / SAMPLES_A_TAP, self._shortest, self._length))
        length = min(length, prior.distinct_length(self._repeats, self._bank, self._taps))
        modelled_feed = feed[:, self._length - length : feed.shape[1] - padding].astype(float)
        problem = _Problem(self._bank, modelled_feed, length, self._decay_s)
        fits = [problem.solve(mic[: len(mic) - padding].astype(float), self._taps) for mic in mics]
        rirs, errors, residuals, held_out = map(np.array, zip(*fits, strict=True))
        self._figures.held_out_energies += held_out.T
        self._figures.echo_energies += echo_energies(rirs, self._taps)
        rirs = resized(rirs, self._taps)
        residuals = resized(residuals, mics.shape[1]).reshape(len(mics), count, -1)
        step = Step(0, rirs, np.zeros_like(rirs), errors.mean(axis=1), residuals, error_spectra=errors)
        return [
            step._replace(
                sample=each.start + min(self._block // 2, each.valid - 1),
                residual=residuals[:, at],
                is_snapshot=at % self._stride == 0 or at == count - 1,
            )
            for at, each in enumerate(blocks)
        ]


class _Fit(NamedTuple):
    rirs: Array  # (loudspeakers, length)
    error_spectrum: Array  # of the taps that were asked for
    residual: Array
    held_out: tuple[float, float]  # the energy of the mic, and of the error at samples that were each left out in turn


class _Problem:
    """One segment of the feed, which begins `length` samples before the mic."""

    def __init__(self, bank: FilterBank, feed: Array, length: int, decay_s: float) -> None:
        self._bank = bank
        self._length = length
        self._frames = feed.shape[1] - length
        self._count = PRECURSORS + length // bank.step
        self._samples = self._frames // bank.step + 2
        self._decay = np.tile(prior.decay(self._count, bank.step_s, decay_s), len(feed)) / len(feed)
        self._size = next_fast_len(feed.shape[1], real=True)
        self._spectra = rfft(feed, self._size)
        first = length + (PRECURSORS + 1 - self._count) * bank.step
        feed_bands = self._analyse(feed, first, self._samples + self._count - 1)
        windows = np.lib.stride_tricks.sliding_window_view(feed_bands.transpose(1, 2, 0), self._count, axis=1)
        self._rows = windows[..., ::-1]
        self._grams = np.array([rows.conj().T @ rows for rows in map(self._flat, self._rows)])

    def solve(self, mic: Array, taps: int) -> _Fit:
        bank = self._bank
        loudspeakers = len(self._spectra)
        rirs = np.zeros((loudspeakers, self._length))
        residual = mic - mic.mean()
        if not (residual.any() and self._spectra.any()):
            return _Fit(rirs, np.ones(bank.bands), mic, (float(mic @ mic), float(mic @ mic)))
        variances, noise, degrees_of_freedom = self._learn(residual)
        covariances = self._posterior(variances, noise)
        changes, sounds = [], []
        for _ in range(CORRECTIONS):
            change = (covariances @ self._gradients(residual)[0][..., None])[..., 0] / noise[:, None]
            by_loudspeaker = change.reshape(bank.bands, loudspeakers, -1).transpose(1, 0, 2)
            changes.append(bank.synthesise_taps(by_loudspeaker, PRECURSORS * bank.step, self._length))
            sound = irfft((self._spectra * rfft(changes[-1], self._size)).sum(axis=0), self._size)
            sounds.append(sound[self._length :][: len(mic)])
            # The best mix of all corrections so far, which cannot run away where the feed leaves some taps open.
            terms = np.array(sounds) - np.mean(sounds, axis=1, keepdims=True)
            mix = np.linalg.lstsq(terms.T, mic - mic.mean(), rcond=1e-9)[0]
            rirs = np.tensordot(mix, changes, 1)
            left = mic - mix @ sounds
            before = residual @ residual
            residual = left - left.mean()
            if residual @ residual > (1 - LEAST_GAIN) * before:
                break
        # The noise that was learned holds the bands' own error too, which the corrections have taken out.
        left_noise = self._gradients(residual)[1] / degrees_of_freedom
        covariances = self._posterior(variances, np.clip(left_noise, 1e-6 * noise, noise))
        own = np.einsum("bsksl->bkl", covariances.reshape(bank.bands, loudspeakers, self._count, loudspeakers, -1))
        projections = bank.core_projections(self._count, taps)
        error = np.sum(projections * (own @ projections.conj()), axis=(1, 2)).real
        return _Fit(
            rirs,
            error,
            left,
            (
                len(mic) * mic.var(),
                residual @ residual * (BAND_FRACTION * self._samples / degrees_of_freedom.mean()) ** 2,
            ),
        )

    def _learn(self, mic: Array) -> tuple[Array, Array, Array]:
        """K and R by the evidence update, and the degrees of freedom that the taps leave to the noise."""
        gradients, energies = self._gradients(mic)
        feed_energies = np.einsum("bll->b", self._grams).real / gradients.shape[1]
        samples = BAND_FRACTION * self._samples
        decay = self._decay
        path_gain = energies[1:] @ feed_energies[1:] / (feed_energies[1:] @ feed_energies[1:] + TINY)
        expected = np.tile(path_gain * decay, (len(gradients), 1))
        variances = expected + TINY
        noise = FIRST_NOISE * energies / samples + TINY
        for _ in range(LEARNING_PASSES):
            covariances = self._posterior(variances, noise)
            taps = (covariances @ gradients[..., None])[..., 0] / noise[:, None]
            determined = (1 - covariances.diagonal(0, 1, 2).real / variances).clip(0, 1)
            left = energies - np.vecdot(taps, 2 * gradients - (self._grams @ taps[..., None])[..., 0]).real
            degrees_of_freedom = np.maximum(samples - determined.sum(axis=1), 1)
            noise = evidence_update(np.maximum(left, LEAST_NOISE * energies), degrees_of_freedom)
            # On its own, a band that a sweep leaves out would learn its level from leaks.
            shape = len(taps), len(self._spectra), -1
            tap_energies = power(taps) / (expected + TINY)
            factors = pooled_factors(tap_energies.reshape(shape), determined.reshape(shape), PRECURSORS)
            variances = expected * factors.reshape(variances.shape) + TINY
        return variances, noise, degrees_of_freedom

    def _posterior(self, variances: Array, noise: Array) -> Array:
        """Σ, scaled so that variances far apart do no harm."""
        covariances = np.empty_like(self._grams)
        identity = np.eye(variances.shape[1])
        for band, sizes in enumerate(np.sqrt(variances)):
            outer = np.outer(sizes, sizes)
            covariances[band] = outer * np.linalg.inv(outer * self._grams[band] / noise[band] + identity)
        return covariances

    def _gradients(self, signal: Array) -> tuple[Array, Array]:
        """Xᴴ y and |y|² in each band."""
        bands = self._analyse(signal, 0, self._samples)
        gradients = [band.conj() @ self._flat(rows) for band, rows in zip(bands, self._rows, strict=True)]
        return np.conj(gradients), np.vecdot(bands, bands).real

    def _analyse(self, signal: Array, first: int, count: int) -> Array:
        """`count` band samples, from sample `first` on. A few at a time, as their frames take much memory."""
        step, reach = self._bank.step, self._bank.reach
        before = np.zeros((*signal.shape[:-1], reach * step - min(first, 0)))
        after = np.zeros_like(before)
        padded = np.concatenate([before, signal, after, after], axis=-1)[..., max(first, 0) :]
        ends = range(0, count, ANALYSED_AT_ONCE)
        parts = (padded[..., at * step : (min(at + ANALYSED_AT_ONCE, count) - 1 + 2 * reach) * step] for at in ends)
        return np.concatenate([self._bank.analyse(part) for part in parts], axis=-1)

    @staticmethod
    def _flat(rows: Array) -> Array:
        return np.ascontiguousarray(rows).reshape(len(rows), -1)
