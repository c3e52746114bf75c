"""The compiled tools for signals, against numpy and scipy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter1d

from streamrir.dsp.history import History
from streamrir.dsp.partitions import Partitions
from streamrir.dsp.spectra import delay_phasors, energies, interpolated, moving_average, pair_powers

sizes = st.integers(2, 60)


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape).astype(np.float32)


@given(sizes, sizes)
def test_rows_are_smoothed_and_stretched(size, other):
    rows, reach = noise(2, size), other % size
    expected = uniform_filter1d(rows, 2 * reach + 1, mode="mirror")
    np.testing.assert_allclose(moving_average(rows, reach), expected, atol=1e-6)
    expected = [np.interp(np.linspace(0, size - 1, other), np.arange(size), row) for row in rows]
    np.testing.assert_allclose(interpolated(rows, other), expected, atol=1e-6)


def test_powers_do_not_overflow_single_precision():
    parts = 1e25 * noise(2, 3, 14)
    first, second = parts.view(np.complex64).astype(complex)
    expected = [abs(first) ** 2, (first * second.conj()).real, abs(second) ** 2]
    np.testing.assert_allclose(pair_powers(parts.view(np.complex64)), expected, rtol=1e-9)
    np.testing.assert_allclose(energies(parts), np.sum(expected[::2], axis=(1, 2)))


def test_a_whole_delay_is_a_roll():
    signal = noise(64)
    np.testing.assert_allclose(np.fft.irfft(np.fft.rfft(signal) * delay_phasors(33, 5)), np.roll(signal, 5), atol=1e-5)


@given(st.integers(1, 400), st.integers(1, 200), st.integers(1, 3))
def test_partitions_convolve(taps, outputs, loudspeakers):
    partitions = Partitions.quickest(taps, outputs)
    feed, responses = noise(loudspeakers, partitions.feed_span + 3), noise(2, loudspeakers, taps)
    sound = partitions.sound(partitions.of_feed(feed), partitions.of_responses(responses))
    expected = [sum(np.convolve(*pair, "valid") for pair in zip(feed, own, strict=True)) for own in responses]
    np.testing.assert_allclose(sound, np.array(expected)[:, -outputs:], atol=1e-3)


@given(st.lists(st.integers(0, 25), max_size=8))
def test_a_history_is_the_end_of_the_signal(counts):
    history, signal = History(10), np.arange(1, 1 + sum(counts))
    for piece in np.split(signal, np.cumsum(counts, dtype=int)):
        history.append(piece)
    expected = np.r_[np.zeros(20), signal[-10:], np.zeros(3)][-18:]
    for start in range(18):
        for stop in range(start, 18):
            np.testing.assert_array_equal(
                history.read(history.end - 15 + start, history.end - 15 + stop), expected[start:stop]
            )
