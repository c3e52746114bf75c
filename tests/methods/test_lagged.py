"""Smoothing with a lag. Most scenes are at 8 kHz, which halves the work."""

from functools import cache

import numpy as np
import pytest

from apps.benchmark.diffuse import Diffuse
from apps.benchmark.voices import babble
from streamrir import RIRStream, misalignment_db, open_run, replay
from streamrir.dsp.signals import Channels
from streamrir.methods.fixed_lag.smoother import FixedLagSmoother
from streamrir.methods.interface import Block
from streamrir.settings import Settings
from streamrir.simulation import Room, straight_path, white_noise
from streamrir.streaming.stream import track_whole
from tests.scenes import command, delayed, moving, power_db, record, run_errors, succeeded, write_pair

RATE, TAPS, SECOND = 8000, 192, 62  # estimates


@cache
def hall(*legs, order=7):
    """Legs are (seconds, m/s), straight toward the loudspeaker and past it."""
    speeds = np.concatenate([np.full(int(seconds * RATE), speed) for seconds, speed in legs])
    speeds = np.convolve(np.pad(speeds, 800, "edge"), np.full(1601, 1 / 1601), "valid")
    path = np.array([3.3, 3.6, 1.5]) + np.outer(np.cumsum(speeds) / RATE, [-0.96, -0.26, -0.1])
    return record(path, Room(order=order, reflection=0.8, samplerate=RATE), taps=TAPS)


def run(scene, feed=None, mic=None, route=None, **options):
    """Each estimate's misalignment and uncertainty, and the residual."""
    stream = RIRStream(RATE, TAPS, route, **{"method": "smooth", **options})
    reader, estimates, residual = stream.estimates.reader(), [], []
    for part in np.array_split(np.arange(len(scene.mic)), 8):
        residual.append(
            stream.process(
                *((own if given is None else given)[part] for own, given in ((scene.feed, feed), (scene.mic, mic)))
            )
        )
        estimates += reader.read()
    residual = np.concatenate([*residual, stream.flush()])[stream.latency :]
    estimates += reader.read()
    errors = scene.errors([each.sample for each in estimates], [each.rir[0] for each in estimates])
    return errors, np.array([each.uncertainty_db[0] for each in estimates]), residual


def replayed(folder, feed, mic, **options):
    settings = {"method": "smooth", "lag_s": 0.4, "samplerate": RATE, "taps": TAPS, **options}
    return replay(*write_pair(folder, feed, mic, RATE), folder / "run", **settings)


@pytest.mark.parametrize(("lag_s", "gain_db"), [(0.2, 5), (0.4, 10), (1.0, 10)])
def test_in_reverberation_it_is_far_better_than_adaptive_and_knows_how_good(lag_s, gain_db):
    scene = hall((2, 0.3))
    errors, uncertainties, residual = run(scene, lag_s=lag_s)
    assert errors[20:].mean() < scene.track()[0][20:].mean() - gain_db
    # So few reflections change less than the diffuse field that it expects, and it errs on the safe side.
    assert -2 < uncertainties[20:].mean() - errors[20:].mean() < 7
    assert power_db(residual) < power_db(scene.mic) - 18


@pytest.mark.parametrize("options", [{}, {"speech": True}, {"snr_db": 0}], ids=["noise", "speech", "0 dB"])
def test_in_a_clean_room_it_is_no_worse(options):
    scene = moving(**options)
    assert scene.track(scene.route(), method="smooth")[0].mean() < scene.track(scene.route())[0].mean() + 0.25


@pytest.mark.parametrize("lag_s", [0.18, 0.25, 0.4])
@pytest.mark.parametrize("samplerate", [8000, 11025])
def test_no_estimate_is_later_than_the_lag_and_cutting_changes_no_bit(samplerate, lag_s):
    scene = hall((2, 0.3))
    feed, mic = scene.feed[:9001], scene.mic[:9001]
    whole, cut = (RIRStream(samplerate, 64, method="smooth", lag_s=lag_s) for _ in range(2))
    readers, outputs = [each.estimates.reader() for each in (whole, cut)], []
    for end in range(37, len(feed) + 37, 37):
        outputs.append(cut.process(feed[end - 37 : end], mic[end - 37 : end]))
        newest = cut.estimates.latest()
        assert min(end, len(feed)) - (newest.sample if newest else 0) <= lag_s * samplerate
    np.testing.assert_array_equal(np.r_[*outputs, cut.flush()], np.r_[whole.process(feed, mic), whole.flush()])
    np.testing.assert_array_equal(*([each.rir for each in reader.read()] for reader in readers))
    assert cut.latency <= lag_s * samplerate


def test_it_follows_rests_and_changes_of_speed(tmp_path):
    scene = hall((1.2, 0), (1.2, 0.15), (1, 0.4), (1.4, 0))
    result = replayed(tmp_path, scene.feed, scene.mic, delay=0)
    errors = run_errors(scene, result)
    rest, slow, fast, again = (
        np.median(errors[int(a * SECOND) : int(b * SECOND)]) for a, b in ((0.4, 1), (1.5, 2.3), (2.6, 3.3), (4, 4.6))
    )
    assert max(rest, again) < -35
    assert slow < -27
    assert fast < -15
    assert result.info["top_speed_m_s"] == pytest.approx(0.4, rel=0.3)


@pytest.mark.parametrize(("decay_s", "speed_m_s", "idles"), [(0.4, 0.1, True), (0.01, 0.1, False)])
def test_the_tracker_idles_only_where_reverberation_leaves_it_behind(decay_s, speed_m_s, idles):
    room, feed = Diffuse(decay_s, speed_m_s), white_noise(3 * Diffuse.rate)
    stream = RIRStream(room.rate, 320, method="smooth")
    stream.process(feed, room.record(feed))
    assert stream._processor.method._tracker.is_idle == idles


def test_an_idle_tracker_still_gives_the_direct_sounds_rate():
    room, path = Room(order=8, reflection=0.85), straight_path()
    feed, stream = white_noise(len(path)), RIRStream(method="smooth")
    stream.process(feed, room.record(feed, path))
    estimate, distances_m = stream.estimates.latest(), np.linalg.norm(path - room.source_m, axis=1)
    assert stream._processor.method._tracker.is_idle
    assert 343 * estimate.arrivals()[0].delay_rate == pytest.approx(
        16000 * np.diff(distances_m)[estimate.sample], rel=0.3
    )


def test_speech_that_rings_on_beyond_the_modelled_taps_counts_as_noise():
    room, feed = Diffuse(1.0, 0), babble(4 * Diffuse.rate)
    _, rirs = track_whole(RIRStream(room.rate, 320, method="smooth"), feed, room.record(feed))
    assert misalignment_db(rirs[60::8], room.rir(0, 320)).mean() < -15.7


def test_a_route_helps_from_the_first_estimate():
    scene = hall((2, 0.3))
    assert run(scene, route=scene.route(taps=2000))[0][:8].mean() < run(scene)[0][:8].mean() - 3


def test_it_keeps_its_state_through_changes_of_delay(tmp_path):
    scene = hall((5, 0.4), order=5)
    result = replayed(tmp_path, scene.feed, delayed(scene.mic, 700))
    errors = run_errors(scene, result, 700)
    changes = np.flatnonzero(np.diff(result.delays_samples)) - (len(result.samples) - len(errors))
    assert len(changes) >= 2
    for at in changes[changes < len(errors) - 35]:
        assert errors[at : at + 20].max() < errors[at - 30 : at - 10].mean() + 5


@pytest.mark.parametrize("taps", [-130, 57, 200])
def test_a_slide_by_whole_band_taps_loses_nothing(taps):
    scene, lag = hall((2, 0.3)), 140
    method, steps = FixedLagSmoother(Settings(RATE, 640, "smooth", lag_s=0.4), Channels(1), None), []
    feed, mic = np.pad(np.float32(scene.feed), RATE), np.pad(np.float32(scene.mic), (RATE + 400, 0))[None]
    for start in range(0, len(scene.mic) - 128, 128):
        steps += method.slide(taps) if start == 70 * 128 else []
        end, delay = RATE + start + 128, 400 - lag - taps * (start >= 70 * 128)
        steps += method.push(
            Block(feed[None, : end - delay][:, -method.feed_span :], mic[:, :end][:, -method.mic_span :], start, 128)
        )
    errors = [
        misalignment_db(step.rirs[0, 0, lag + taps * (at >= 70) :][:TAPS], scene.rir(max(step.sample - 400, 0)))
        for at, step in enumerate(steps)
    ]
    assert max(errors[50:]) < np.mean(errors[30:45]) + 5 < -12


def test_after_a_jump_in_latency_the_room_is_shifted(tmp_path):
    scene = hall((4, 0))
    mic = np.r_[delayed(scene.mic, 500)[: 2 * RATE], delayed(scene.mic, 900)[2 * RATE :]]
    result = replayed(tmp_path, scene.feed, mic)
    assert result.info["delay_changes"][1]["time_s"] < 2.35
    errors = run_errors(scene, result, 900)
    assert errors[-105:].max() < -12
    assert errors[-110:-70].mean() < -28
    assert errors[-45:-5].max() < -25


@pytest.mark.parametrize("trouble", ["talker", "door", "offset", "mute", "silence", "-90 dBFS"])
def test_trouble_passes_without_harm(trouble):
    scene = hall((3, 0.15))
    time_s, loud = np.arange(len(scene.mic)) / RATE, scene.mic.std()
    during = (time_s > 1.2) & (time_s < 1.8)
    feed = scene.feed * np.where(during, {"silence": 0, "-90 dBFS": 3e-4}.get(trouble, 1), 1)
    mic = scene.room.record(feed, scene.path) if trouble in ("silence", "-90 dBFS") else scene.mic
    mic = mic * np.where(during, trouble != "mute", 1) + white_noise(len(mic), 1e-3 * loud, seed=4)
    if trouble == "talker":
        mic += babble(len(mic), RATE, seed=3) * loud / 0.05 * during
    elif trouble == "door":
        mic += white_noise(len(mic), 10 * loud, seed=5) * np.exp(-40 * np.abs(time_s - 1.5)) * (time_s > 1.5)
    elif trouble == "offset":
        mic += 0.1
    errors = run(scene, feed, mic)[0]
    assert errors.max() < 3
    assert errors[int(2.4 * SECOND) : -10].mean() < -20
    if trouble in ("talker", "door"):
        part = slice(int(1.2 * SECOND), int(1.8 * SECOND))
        assert errors[part].mean() < scene.track(mic=mic)[0][part].mean() - 3


def test_microphones_share_the_filter_whatever_their_gains():
    first = hall((2, 0.3))
    second = record(first.path + np.array([0.2, -0.4, 0.3]), first.room, first.feed, TAPS)
    stream = RIRStream(RATE, TAPS, method="smooth")
    stream.process(1e-3 * first.feed, np.column_stack([first.mic, 1e-3 * second.mic, 0 * first.mic]))
    estimate = stream.estimates.latest()
    assert misalignment_db(1e-3 * estimate.rir[0], first.rir(estimate.sample)) < -18
    assert misalignment_db(estimate.rir[1], second.rir(estimate.sample)) < -18
    assert not estimate.rir[2].any()


@pytest.mark.slow
def test_the_summary_names_the_flag_when_reverberation_limits(tmp_path):
    def summary(scene, *flags):
        pair = write_pair(tmp_path, scene.feed, scene.mic, scene.room.samplerate)
        where = ["-o", tmp_path / "run", "--force", "--samplerate", scene.room.samplerate, "--taps", scene.taps]
        return succeeded(command("replay", *pair, *where, *flags)).stdout

    assert "--method smooth" in summary(hall((2, 0.3)))
    assert "--method smooth" not in summary(moving(snr_db=0))
    assert "with a lag of 0.3 s" in summary(hall((2, 0.3)), "--method", "smooth", "--lag", 0.3)
    assert ["limits the bandwidth" in each for each in open_run(tmp_path / "run").info["notes"]] == [True]
