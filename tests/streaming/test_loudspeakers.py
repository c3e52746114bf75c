"""Several loudspeakers, through the stream, `smooth` and the canceller."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apps.benchmark.voices import babble
from streamrir import EchoCanceller, RIRStream, Route, misalignment_db, replay, smooth
from streamrir.simulation import white_noise
from streamrir.streaming.stream import track_whole
from tests.echoes import cancel, echo_of, hiss, removed_db, room_rir
from tests.scenes import RATE, ensemble, power_db, write_pair

every_method = pytest.mark.parametrize("method", ["adaptive", "smooth"])


@pytest.mark.parametrize(("method", "order", "most_db"), [("adaptive", 1, -22), ("smooth", 5, -17)])
def test_a_stream_tells_two_apart_and_knows_how_well(method, order, most_db):
    scene, stream = ensemble(2, order=order), RIRStream(RATE, 320, method=method)
    samples, rirs = track_whole(stream, scene.feed, scene.mic)
    errors = misalignment_db(rirs, [scene.rirs(sample) for sample in samples])[60:-10]
    assert errors.mean(axis=0).max() < most_db
    estimate = stream.estimates.latest()
    assert estimate.rir.shape == estimate.delay_rate.shape == (1, 2, 320)
    assert estimate.uncertainty_db[0] == pytest.approx(scene.error_db(estimate.sample, estimate.rir[0]), abs=5)
    for number, room in enumerate(scene.rooms):
        direct_s = room.arrivals(scene.path[estimate.sample])[0][0]
        assert estimate.arrivals(loudspeaker=number, floor_db=-8)[0].time_s == pytest.approx(direct_s, abs=1 / RATE)
    assert stream.warnings == []


def test_smoothing_offline_beats_the_lag():
    scene = ensemble(2, order=5)
    whole = smooth(scene.feed, scene.mic, RATE, 320)
    lagged = track_whole(RIRStream(RATE, 320, method="smooth"), scene.feed, scene.mic)
    offline, live = (np.mean([*map(scene.error_db, *each)]) for each in ((whole.samples, whole.rirs[:, 0]), lagged))
    assert offline < live - 1 < -17


@pytest.mark.parametrize("still", [False, True])
def test_eight_loudspeakers_and_two_microphones(still):
    feed = white_noise(8 * 2 * 8000).reshape(-1, 8)
    rirs = white_noise(2 * 8 * 24, seed=1).reshape(2, 8, 24) * np.geomspace(1, 0.1, 8)[:, None]
    mic = np.array([sum(np.convolve(*pair)[: len(feed)] for pair in zip(feed.T, own, strict=True)) for own in rirs]).T
    if still:
        found = smooth(feed, mic, 8000, 24, speed_m_s=0).rirs[-1]
    else:
        stream = RIRStream(8000, 24)
        stream.process(feed, mic)
        found = stream.estimates.latest().rir
    assert misalignment_db(found, rirs).max() < -20


@every_method
def test_a_route_holds_each_loudspeakers_rirs(method):
    scene = ensemble(2, snr_db=5)
    ends = [scene.rirs(at).T[:, None] for at in (0, -1)]
    errors = []
    for route in (Route.from_rirs(ends, [0, 2], RATE), None):
        stream = RIRStream(RATE, 320, route, method=method)
        errors.append(np.mean([*map(scene.error_db, *track_whole(stream, scene.feed, scene.mic))]))
        assert stream.warnings == []
    assert errors[0] < errors[1] - 1.5
    with pytest.raises(ValueError, match="a channel for each loudspeaker"):
        RIRStream(RATE, 320, Route.from_rirs([scene.rirs(0)[0]], [0], RATE)).process(scene.feed, scene.mic)


@pytest.mark.parametrize("method", ["adaptive", "smooth", "offline", "still"])
@pytest.mark.parametrize(("own_share", "late"), [(0, 0), (0.02, 0), (0, 20)])
def test_channels_that_are_alike_cancel_the_echo_and_claim_nothing(tmp_path, method, own_share, late):
    first = white_noise(2 * RATE)
    feed = np.column_stack([first, 0.7 * np.roll(first, late) + own_share * white_noise(2 * RATE, seed=1)])
    rirs = np.array([np.r_[np.zeros(60), room_rir(0.015, seed)] for seed in range(2)])
    rirs[1] = np.roll(rirs[1], -17)
    mic = sum(echo_of(*pair, lag=0) for pair in zip(feed.T, rirs, strict=True)) + hiss(len(feed), 2e-3)
    if method in ("still", "offline"):
        options = {"delay": 0, "speed_m_s": 0 if method == "still" else None}
        run = replay(*write_pair(tmp_path, feed, mic), tmp_path / "run", method="smooth", taps=300, **options)
        assert run.info["held_out_db"][0] > 20
        assert run.uncertainty_db[-20, 0] > misalignment_db(run.rirs[-20].ravel(), rirs.ravel()) - 4
        assert "too alike" in run.warnings[0]
        return
    stream = RIRStream(RATE, 300, method=method)
    residual = stream.process(feed, mic)
    estimate = stream.estimates.latest()
    assert power_db(residual[-8000:]) < power_db(mic) - 20
    assert estimate.uncertainty_db[0] > misalignment_db(estimate.rir.ravel(), rirs.ravel()) - 4
    assert "too alike" in stream.warnings[0]


@pytest.mark.parametrize("kind", ["panned talkers", "opposite", "one silent"])
def test_the_canceller_takes_stereo(kind):
    one, other = babble(5 * RATE), babble(5 * RATE, seed=4)
    pan = np.where(np.arange(len(one)) < 2 * RATE, 0.2, 0.8)
    feed = {
        "panned talkers": [pan * one + (1 - pan) * other, (1 - pan) * one + pan * other],
        "opposite": [one, -one],
        "one silent": [0 * one, one],
    }[kind]
    echo = echo_of(feed[0], room_rir(seed=1), 1100) + echo_of(feed[1], room_rir(seed=2), 1000)
    noise = hiss(len(one))
    clean, canceller = cancel(np.transpose(feed), echo + noise)
    assert removed_db(echo, clean - noise) > 25
    assert canceller.echo_path.shape[:2] == (1, 2)
    assert 900 < canceller.delay < 1000


@settings(max_examples=6)
@given(
    st.sampled_from(["adaptive", "smooth", "canceller"]),
    st.lists(st.sampled_from([0, 1e-6, 1, 1e4]), min_size=2, max_size=3),
    st.lists(st.integers(0, 5000), max_size=5),
)
def test_any_levels_stay_finite_and_cutting_changes_no_bit(kind, gains, cuts):
    feed = white_noise(5000 * len(gains)).reshape(5000, -1) * gains
    mic, outputs = np.roll(feed, 30, axis=0).sum(axis=1) + hiss(5000), []
    for edges in ([], sorted(cuts)):
        processor = EchoCanceller(8000) if kind == "canceller" else RIRStream(8000, 64, method=kind)
        pieces = zip(np.split(feed, edges), np.split(mic, edges), strict=True)
        outputs.append(np.concatenate([*(processor.process(*piece) for piece in pieces), processor.flush()]))
    assert np.isfinite(outputs).all()
    np.testing.assert_array_equal(*outputs)


def test_what_cannot_be_done_is_refused_and_changes_nothing():
    feed, stream = white_noise(2700).reshape(300, 9), RIRStream(RATE, 32, method="paper")
    with pytest.raises(ValueError, match="at most 8"):
        RIRStream().process(feed, feed[:, 0])
    with pytest.raises(ValueError, match="one loudspeaker"):
        stream.process(feed[:, :2], feed[:, 0])
    stream.process(feed[:, 0], feed[:, 0])
    with pytest.raises(ValueError, match="as so far"):
        stream.process(feed[:, :2], feed[:, 0])
    assert stream.estimates.latest().rir.shape == (1, 32)
