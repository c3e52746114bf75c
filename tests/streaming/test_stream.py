import gc
import sys
import tracemalloc
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from streamrir import EchoCanceller, RIRStream, Route
from streamrir.methods.adaptive import tracker
from tests.scenes import RATE, moving

MAKERS = {
    "adaptive": lambda: RIRStream(RATE, 64),
    "paper": lambda: RIRStream(RATE, 64, omega=3, method="paper"),
    "canceller": lambda: EchoCanceller(RATE),
}
every_processor = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
FEED, MIC = moving().feed[:3001], moving().mic[:3001]


def whole(processor, feed=FEED, mic=MIC):
    return np.concatenate([processor.process(feed, mic), processor.flush()])


@every_processor
@given(cuts=st.lists(st.integers(0, 3001), max_size=12))
def test_cutting_changes_no_bit(make, cuts):
    processor = make()
    pieces = list(zip(np.split(FEED, sorted(cuts)), np.split(MIC, sorted(cuts)), strict=True))
    outputs = [processor.process(*piece) for piece in pieces]
    assert [len(each) for each in outputs] == [len(mic) for _, mic in pieces]
    np.testing.assert_array_equal(np.concatenate([*outputs, processor.flush()]), whole(make()))


@pytest.mark.parametrize("samplerate", [8000, 11025, 16000, 44100, 48000])
@pytest.mark.parametrize("make", [RIRStream, EchoCanceller])
def test_the_latency_is_as_stated(make, samplerate):
    processor = make(samplerate)
    assert processor.latency <= 0.016 * samplerate
    np.testing.assert_array_equal(whole(processor, 0 * FEED), np.float32(np.r_[np.zeros(processor.latency), MIC]))


@every_processor
def test_reset_and_flush_both_lead_to_a_fresh_start(make):
    processor = make()
    first = whole(processor)
    np.testing.assert_array_equal(whole(processor), first)
    processor.process(MIC, FEED)
    processor.reset()
    np.testing.assert_array_equal(whole(processor), first)


def test_estimates_come_with_the_first_block_and_go_with_a_reset():
    stream = RIRStream(RATE, 64)
    assert stream.estimates.latest() is None
    whole(stream, mic=np.column_stack([MIC, MIC]))
    estimate = stream.estimates.latest()
    assert estimate.rir.shape == (2, 64)
    assert 3001 - 256 < estimate.sample < 3001
    stream.reset()
    assert stream.estimates.latest() is None


@every_processor
def test_every_usual_kind_of_array_gives_the_same(make):
    feed, mic = (np.round(each * 32768).astype(np.int16) for each in (FEED, MIC))
    expected = whole(make(), feed / 32768, mic / 32768)
    frozen = np.repeat(feed / 32768, 2)[::2]
    frozen.flags.writeable = False
    for pair in [(feed, mic), (frozen, list(mic / 32768)), (feed[:, None], mic[:, None])]:
        np.testing.assert_array_equal(whole(make(), *pair).ravel(), expected)
    assert make().process(feed[:, None], mic[:, None]).shape == (3001, 1)
    assert make().process([], []).shape == (0,)


@every_processor
def test_the_caller_may_reuse_its_buffers(make):
    processor, buffers, outputs = make(), np.zeros((2, 100), np.float32), []
    for start in range(0, 3000, 100):
        buffers[:] = FEED[start : start + 100], MIC[start : start + 100]
        outputs.append(processor.process(*buffers))
    np.testing.assert_array_equal(np.concatenate(outputs), whole(make())[:3000])


@every_processor
@pytest.mark.parametrize(
    ("feed", "mic", "message"),
    [
        (np.zeros(500), np.r_[np.zeros(499), np.nan], "mic holds nan at frame 499"),
        (np.full(5, np.inf), np.zeros(5), "feed holds inf"),
        (np.zeros(500), np.zeros((2, 500)), r"\(frames, channels\)"),
        (np.zeros(8), np.zeros(9), r"\(8, 1\)"),
        (np.zeros(8), np.zeros((8, 2)), r"\(8, 1\)"),
        (np.zeros((8, 2)), np.zeros(8), r"\(frames, 1\)"),
        (bytes(8), bytes(8), r"\(frames,\)"),
        (memoryview(bytes(8)), memoryview(bytes(8)), "frombuffer"),
        (None, None, r"\(frames,\)"),
    ],
)
def test_a_bad_block_is_refused_and_changes_nothing(make, feed, mic, message):
    processor = make()
    head = processor.process(FEED[:700], MIC[:700])
    with pytest.raises(ValueError, match=message):
        processor.process(feed, mic)
    np.testing.assert_array_equal(np.r_[head, whole(processor, FEED[700:], MIC[700:])], whole(make()))


@pytest.mark.parametrize(
    "options",
    [
        {"taps": 10**9},
        {"taps": 100.5},
        {"omega": 0},
        {"mics": 1000},
        {"samplerate": 0},
        {"method": "magic"},
        {"lag_s": 0.4},
        {"lag_s": 0.01, "method": "smooth"},
        {"process_noise": -1},
        {"measurement_noise": float("nan")},
        {"route": "route.csv"},
    ],
)
def test_bad_settings_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RIRStream(**options)


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize("taps", [16, 17, 191, 333])
def test_odd_lengths_and_a_route_for_each_microphone(method, taps):
    rirs = np.zeros((12, 2))
    rirs[3, 0], rirs[9, 1] = 1, -0.5
    stream = RIRStream(RATE, taps, Route.from_rirs([rirs, rirs], [0, 1], RATE), method=method)
    stream.process(FEED, np.column_stack([np.convolve(FEED, rir)[:3001] for rir in rirs.T]))
    np.testing.assert_allclose(stream.estimates.latest().rir, np.pad(rirs.T, ((0, 0), (0, taps - 12))), atol=0.01)


@every_processor
def test_memory_does_not_grow(make):
    processor, sizes = make(), []
    tracemalloc.start()
    for _ in range(3):
        processor.process(moving().feed, moving().mic)
        # The interpreter's own caches and free lists go on filling for minutes, by tens of kilobytes.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 30_000  # less than a quarter of the audio in between


def test_the_hosts_blas_threads_are_left_as_they_were():
    with threadpool_limits(2):
        whole(RIRStream(RATE, 64))
        assert {each["num_threads"] for each in threadpool_info()} == {2}


@pytest.mark.parametrize("make", [RIRStream, EchoCanceller])
def test_the_method_is_built_once_whatever_the_first_block_holds(make):
    with patch.object(tracker, "Tail", wraps=tracker.Tail) as build:
        make().process(FEED, np.column_stack([MIC, MIC]))
    assert build.call_count == 1
