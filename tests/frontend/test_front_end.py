"""The front end gives the same blocks for arrays, for files, and for audio that comes in pieces."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrir.dsp.signals import Channels
from streamrir.files.pair import ArrayPair, FilePair
from streamrir.frontend.delay.matched_filter import sliding_fits
from streamrir.frontend.front_end import FrontEnd
from streamrir.frontend.plan import Plan
from streamrir.settings import Settings
from streamrir.simulation import white_noise
from tests.scenes import RATE, delayed, write_pair

PLAN = Plan.for_run(Settings(8000, 128), None, 0, None)


def flawed_take(seed):
    random = np.random.default_rng(seed)
    feed = white_noise(3 * RATE + random.integers(500), seed=seed)
    mic = 0.3 * delayed(feed, random.integers(-2000, 9000)) + white_noise(len(feed), 1e-3, seed + 1)
    mic[2 * RATE : 2 * RATE + 800] = 0
    return ArrayPair(feed, mic, RATE)


def in_pieces(front_end, pair, random):
    """As from a card, though feed and mic are not even cut alike."""
    cuts = (np.split(each, np.sort(random.integers(len(each), size=40))) for each in (pair.feed, pair.mic))
    for feed, mic in zip(*cuts, strict=True):
        front_end.add(feed, mic)
        yield from front_end.blocks()
    front_end.end()
    yield from front_end.blocks()


def seen(front_end, blocks):
    weighed = [front_end.weigh(each) for each in blocks]
    audio = np.array([[each.feed[0], each.aligned.mic[:, 0]] for each in weighed])
    return audio.tobytes(), [each.aligned.delay for each in weighed], front_end.events


@pytest.mark.parametrize("seed", range(4))
def test_arrays_files_and_pieces_give_the_same_blocks(tmp_path, seed):
    arrays = flawed_take(seed)
    files = FilePair(*write_pair(tmp_path, arrays.feed, arrays.mic))
    first, second, third = (FrontEnd(PLAN, arrays.channels, arrays.rates) for _ in range(3))
    expected = seen(first, first.read(arrays))
    assert [each.kind for each in first.events] == ["dropout"]
    assert seen(second, second.read(files)) == expected
    assert seen(third, in_pieces(third, arrays, np.random.default_rng(seed))) == expected


def test_a_feed_above_what_the_mic_recorded_gets_advice_that_can_help():
    feed = np.float32(np.sin(2.5 * np.arange(48000)) * np.hanning(48000))[:, None]
    for mic_rate, remedy in ((48000, "--samplerate native"), (8000, "Record at a higher rate")):
        front_end = FrontEnd(PLAN, Channels(1), (48000, mic_rate))
        front_end.add(feed, np.float32(white_noise(mic_rate)[:, None]))
        front_end.end()
        assert len([*front_end.blocks()]) == 63
        assert [remedy in each for each in front_end.pair_warnings()] == [True]


@given(st.integers(1, 3), st.integers(1, 40), st.integers(0, 30))
def test_sliding_fits_are_the_sums_written_out(mics, samples, spare):
    random = np.random.default_rng(samples)
    sounds = random.standard_normal((mics, samples + spare))
    mic = random.standard_normal((mics, samples))
    weights = random.random(samples)
    products, energies = sliding_fits(sounds, weights * mic, weights)
    windows = np.lib.stride_tricks.sliding_window_view(sounds, samples, axis=1)
    np.testing.assert_allclose(products, np.einsum("msn,mn,n->s", windows, mic, weights), atol=1e-9)
    np.testing.assert_allclose(energies, np.einsum("msn,n->s", windows**2, weights), atol=1e-6)
