"""How far each microphone's audio can be trusted, by band and moment, and the events that lower that.

It looks at the signals alone, so every method gets the same weights, and a wrong estimate cannot hide its own errors.

- A run of exact zeros is missing data.
- In each band the ratio of the mic's power to the feed's has a ceiling: the most that it has lately been. A block
  that is far above it holds a disturbance, and its weight is the part of its power that the ceiling allows. This is a
  Geigel double-talk detector (Duttweiler 1978) in bands, with a threshold that is learned.
- A block that is far below what the feed's power predicts is a mute. To a smoother, which measures the room, it is
  missing data. A tracker or a canceller has to follow the echo as it is, as the volume may have been turned down.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import rfft

from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.dsp.spectra import fade
from streamrir.jit import compiled, subroutine, zeros
from streamrir.jit.layouts import Boolean, Complex, Double, Integer, Matrices, Matrix, Vector
from streamrir.methods.interface import SHORTEST_GAP_S, WEIGHT_BANDS_HZ, Weights
from streamrir.report.events import EventLog
from streamrir.settings import block_frames

ECHO_DECAY = 0.8  # a block, in power, of a room that rings for a second
PEAK_DECAY = 0.996  # likewise of the feed's peak: 1 dB/s
CEILING_DECAY = 0.993  # and of the ceiling: 2 dB/s
QUIETEST_ECHO = 0.1  # of the feed's peak; what is fainter than that echo does little harm, even in a pause
MARGIN = 4.0  # over the ceiling, for a disturbance, ...
LEAST_EXCESS = 0.25  # ... which must also have this much of all the bands' allowed power
RINGING_DECAY = 0.6  # a block; a disturbance dies away below the ceiling too
FAINTEST_RINGING = 0.003  # of the echo
CEILING_RISE = 1.04  # a block, in a disturbance: 10 dB/s, so that a volume which stays up is accepted
# A band's ceiling is learned anew, over so many blocks, when its feed is this many times louder than ever.
NEW_PEAK_RATIO, LEARNING_BLOCKS = 10.0, 20
MUTED_FRACTION, MUTED_BLOCKS = 0.01, 3  # of the expected power, for so long


class _State(NamedTuple):
    """Of each band, and with the microphones first where they differ."""

    envelopes: Double[Vector]  # the feed's power, held as a room would
    peaks: Double[Vector]  # of the feed's power
    last_powers: Double[Vector]  # of the feed, a block ago
    ages: Integer[Vector]  # blocks of sound from which the ceiling has been learned
    ceilings: Double[Matrix]
    ringing: Double[Matrix]  # the power of a disturbance, held as the room would
    log_gains: Double[Matrix]  # the mean of ln(mic power / feed power), which a bang hardly moves
    squares: Double[Matrix]  # Σ (feed power)², its weights


class Weigher:
    def __init__(self, samplerate: int, channels: Channels, log: EventLog, mutes_are_missing: bool) -> None:
        self._log = log
        self._block = block_frames(samplerate)
        mics = channels.mics
        self._shortest_gap = round(SHORTEST_GAP_S * samplerate)
        firsts = np.round(np.array(WEIGHT_BANDS_HZ) * self._block / samplerate).astype(np.int64)
        self._edges = np.r_[firsts[firsts < self._block // 2], self._block // 2 + 1]
        bands = len(self._edges) - 1
        envelopes, peaks, last_powers = np.zeros((3, bands))
        by_mic = np.zeros((4, mics, bands))
        self._state = _State(envelopes, peaks, last_powers, np.zeros(bands, np.int64), *by_mic)
        self._missing = np.zeros((mics, 2 * self._block), bool)
        self._zeros = np.zeros(mics, np.int64)
        self._frames = np.zeros((sum(channels), 2, self._block), np.float32)
        self._has_sounded, self._muted_blocks = np.zeros(mics, bool), np.zeros(mics, int)
        self._has_played = False
        self._is_in_mute = False
        self._mutes_are_missing = mutes_are_missing

    def forget(self) -> None:
        """Feed and mic have been lined up anew, so what was learned of them does not hold."""
        self._state.ages[:] = self._state.squares[:] = self._state.ringing[:] = 0

    def weigh(self, feed: Array, mic: Array, start: int, valid: int, has_usual_levels: bool) -> Weights | None:
        """Take a block as (loudspeakers, block) and (mics, block). Returns None if all of it can be trusted."""
        has_gap = _mark_gaps(mic, valid, self._shortest_gap, self._zeros, self._missing)
        if has_gap and not self._has_played:  # zeros are just what a feed that has yet to play should give
            self._missing[:] = False
            has_gap = False
        self._has_played = self._has_played or bool(feed.any())
        is_whole = np.full(len(mic), valid == self._block)
        if has_gap:
            is_whole &= ~self._missing[:, self._block :].any(axis=1)
        spectra = self._spectra(np.concatenate([feed, mic]))
        bands = np.ones(self._state.ceilings.shape)
        is_muted = np.zeros(len(mic), bool)
        is_playing, is_amiss = _weigh_bands(self._state, spectra, self._edges, is_whole, bands, is_muted)
        if has_gap and is_playing:
            self._log_gaps(start)
        self._has_sounded |= self._zeros < valid
        if not (has_gap or is_amiss or self._is_in_mute):
            return None
        if not has_usual_levels:
            bands[:] = 1
            is_muted[:] = False
        if self._mutes_are_missing and (is_near := is_muted | (self._muted_blocks > 0)).any():
            self._missing[is_near] = True  # the blocks on either side are muted in part
            has_gap = True
        self._muted_blocks = (self._muted_blocks + 1) * is_muted
        self._is_in_mute = bool(is_muted.any())
        if self._muted_blocks.max() >= MUTED_BLOCKS:
            first = start - (MUTED_BLOCKS - 1) * self._block
            self._log.add("mute", first, start + valid, self._muted_blocks >= MUTED_BLOCKS)
        return Weights(self._missing.copy(), bands) if has_gap or bands.min() < 1 else None

    def _spectra(self, signals: Array) -> Array:
        """(channels, 2, bins). With no frame across the blocks' edge, a sweep could cross a band there unseen."""
        frames = self._frames
        half = self._block // 2
        frames[:, 0, :half] = frames[:, 1, half:]
        frames[:, 0, half:] = signals[:, :half]
        frames[:, 1] = signals
        return np.asarray(rfft(frames * fade(half, 0, half)))

    def _log_gaps(self, start: int) -> None:
        """Zeros before a microphone's first sound are no dropout: the recording had yet to begin."""
        for mic in np.flatnonzero(self._missing[:, self._block :].any(axis=1) & self._has_sounded):
            places = start + np.flatnonzero(self._missing[mic, self._block :])
            self._log.add("dropout", int(places[0]), int(places[-1]) + 1, np.arange(len(self._missing)) == mic)


@compiled
def _mark_gaps(mic: Matrix, valid: int, shortest: int, runs: Integer[Vector], missing: Boolean[Matrix]) -> bool:
    """Move the marks of (mics, 2 blocks) on by a block, and the `runs` of zeros. Returns whether there are marks."""
    block = mic.shape[1]
    found = False
    for row in range(len(mic)):
        for at in range(block):
            missing[row, at] = missing[row, block + at]
            missing[row, block + at] = False
            found |= missing[row, at]
        for at in range(valid):
            runs[row] = runs[row] + 1 if mic[row, at] == 0 else 0
            if runs[row] >= shortest:
                missing[row, block + at + 1 - shortest : block + at + 1] = True
                found = True
    return found


@subroutine
def _band_power(spectra: Complex[Matrix], first: int, stop: int) -> float:
    total = 0.0
    for frame in range(len(spectra)):
        for at in range(first, stop):
            total += np.float64(spectra[frame, at].real) ** 2 + np.float64(spectra[frame, at].imag) ** 2
    return total


@subroutine
def _follow_feed(state: _State, powers: Double[Vector]) -> bool:
    """Returns whether it is playing, and not pausing."""
    total = peak = 0.0
    for band, power in enumerate(powers):
        is_new = power > NEW_PEAK_RATIO * state.peaks[band]
        state.peaks[band] = max(power, PEAK_DECAY * state.peaks[band])
        floor = QUIETEST_ECHO * state.peaks[band]
        state.envelopes[band] = max(power, ECHO_DECAY * state.envelopes[band], floor)
        is_sounding = state.envelopes[band] > floor  # a click teaches little, and a sweep may be long in coming
        state.ages[band] = 0 if is_new else state.ages[band] + is_sounding
        total = total + power
        peak = peak + state.peaks[band]
    return total > MUTED_FRACTION * peak


@subroutine
def _weigh_mic(state: _State, mic: int, powers: Double[Vector], weights: Double[Vector]) -> None:
    ceilings = state.ceilings[mic]
    allowed = 0.0
    excess = 0.0
    for band, power in enumerate(powers):
        ratio = power / (state.envelopes[band] + TINY)
        if state.ages[band] < LEARNING_BLOCKS:
            ceilings[band] = max(ratio, ceilings[band] * (state.ages[band] > 0))
        allowed += min(ceilings[band], ceilings[max(band, 1)]) * state.envelopes[band]  # rumble is no echo
        excess += power * (ratio > MARGIN * ceilings[band])
    is_disturbed = excess > LEAST_EXCESS * allowed
    for band, power in enumerate(powers):
        ratio = power / (state.envelopes[band] + TINY)
        echo = ceilings[band] * state.envelopes[band]
        ringing = RINGING_DECAY * state.ringing[mic, band]
        if is_disturbed and ratio > ceilings[band]:
            ringing = power - echo
            ratio = min(ratio, CEILING_RISE * ceilings[band])
        state.ringing[mic, band] = ringing = min(ringing, power) * (ringing > FAINTEST_RINGING * echo)
        weights[band] = (echo + TINY) / (echo + ringing + TINY)
        ceilings[band] = max(ratio, CEILING_DECAY * ceilings[band])


@subroutine
def _is_muted(state: _State, mic: int, feed: Double[Vector], powers: Double[Vector], weights: Double[Vector]) -> bool:
    """By the usual gain, and the feed whose echo is surely in this block."""
    expected = total = 0.0
    for band, power in enumerate(powers):
        gain = np.exp(state.log_gains[mic, band])
        is_known = state.ages[band] >= LEARNING_BLOCKS
        expected += gain * min(feed[band], state.last_powers[band]) * is_known
        total += power
        state.squares[mic, band] = PEAK_DECAY * state.squares[mic, band] * (state.ages[band] > 0) + feed[band] ** 2
        ratio = max((power * weights[band] + TINY) / (feed[band] + TINY), MUTED_FRACTION * gain * is_known)
        step = feed[band] ** 2 / (state.squares[mic, band] + TINY**2)
        state.log_gains[mic, band] += step * (np.log(ratio) - state.log_gains[mic, band])
    return total < MUTED_FRACTION * expected


@compiled(allocates=True)
def _weigh_bands(
    state: _State,
    spectra: Complex[Matrices],
    edges: Integer[Vector],
    is_whole: Boolean[Vector],
    weights: Double[Matrix],
    is_muted: Boolean[Vector],
) -> tuple[bool, bool]:
    """`spectra` are the loudspeakers' and then the mics'. Returns whether the feed plays, and any mic is amiss."""
    mics, bands = weights.shape
    powers = zeros((1 + mics, bands), np.float64)
    for row in range(len(spectra)):
        for band in range(bands):
            signal = max(row + 1 + mics - len(spectra), 0)  # the loudspeakers add up
            powers[signal, band] += _band_power(spectra[row], edges[band], edges[band + 1])
    is_playing = _follow_feed(state, powers[0])
    is_amiss = False
    for mic in range(mics):
        if is_whole[mic]:
            _weigh_mic(state, mic, powers[1 + mic], weights[mic])
            is_muted[mic] = _is_muted(state, mic, powers[0], powers[1 + mic], weights[mic])
        for band in range(bands):
            is_amiss |= is_muted[mic] or weights[mic, band] < 1
    for band in range(bands):
        state.last_powers[band] = powers[0, band]
    return is_playing, is_amiss
