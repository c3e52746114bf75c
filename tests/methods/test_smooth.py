import numpy as np
import pytest

from apps.benchmark.voices import babble
from streamrir import replay, smooth
from streamrir.live.sweep import exponential_sweep
from streamrir.simulation import Room, straight_path, white_noise
from tests.scenes import RATE, delayed, moving, power_db, record, run_errors, still, wandering, write_pair


def test_in_reverberation_it_is_far_better_than_a_stream_and_finds_the_speed():
    scene = moving(order=7)
    result = smooth(scene.feed, scene.mic, RATE, 320)
    error_db = scene.errors(result.samples, result.rirs[:, 0]).mean()
    assert error_db < scene.track()[0].mean() - 10
    assert result.speed_m_s == pytest.approx(0.25, rel=0.15)
    assert 10 < result.held_out_db[0] < -error_db + 6
    assert power_db(result.residual) < power_db(scene.mic) - 15


def chords(frames):
    time_s = np.arange(frames) / RATE
    pitch_hz = 110 * 2 ** (np.random.default_rng(0).integers(0, 24, 99)[(4 * time_s).astype(int)] / 12)
    notes = sum(np.sin(2 * np.pi * k * pitch_hz * time_s) / k for k in range(1, 18))
    return 0.1 * np.exp(-6 * (time_s % 0.25)) * (notes + white_noise(frames, 0.05))


FEEDS = {
    "noise": white_noise,
    "speech": babble,
    "music": chords,
    "sweeps": lambda frames: np.resize(exponential_sweep(RATE, 0.25, -20), frames),
}


@pytest.mark.parametrize("order", [1, 4])
@pytest.mark.parametrize("name", FEEDS)
def test_it_is_never_worse_than_the_adaptive_method(name, order):
    path = straight_path()[: int(1.6 * RATE)]
    scene = record(path, Room(order=order), FEEDS[name](len(path)), snr_db=30)
    route = scene.route(taps=2000)
    result = smooth(scene.feed, scene.mic, RATE, 320, route)
    assert scene.errors(result.samples, result.rirs[:, 0]).mean() < scene.track(route)[0].mean()


@pytest.mark.slow
def test_pieces_join_without_seams_and_the_delay_is_found(tmp_path):
    scene = record(wandering(6), Room(order=4))
    run = replay(
        *write_pair(tmp_path, scene.feed, delayed(scene.mic, 1500)), tmp_path / "run", method="smooth", taps=320
    )
    errors = run_errors(scene, run, 1500)[15:-15]
    assert errors.max() < min(np.median(errors) + 8, -20)
    assert (np.diff(run.samples[:-1]) == 256).all()
    assert run.info["held_out_db"][0] > 15
    assert np.median(run.uncertainty_db) == pytest.approx(np.median(errors), abs=7)


@pytest.mark.parametrize("trouble", ["offset", "talker", "soft mic", "soft feed"])
def test_it_stays_ahead_of_the_adaptive_method_in_trouble(trouble):
    scene = moving(order=4)
    talker = babble(len(scene.mic), seed=3) * scene.mic.std() / 0.05 * (np.arange(len(scene.mic)) > RATE)
    added = {"offset": 0.1, "talker": talker}.get(trouble, 0)
    feed_gain, mic_gain = {"soft mic": (1, 1e-3), "soft feed": (1e-3, 1)}.get(trouble, (1, 1))
    result = smooth(feed_gain * scene.feed, mic_gain * (scene.mic + added), RATE, 320)
    error_db = scene.errors(result.samples, result.rirs[:, 0] * feed_gain / mic_gain).mean()
    assert error_db < scene.track(mic=scene.mic + added)[0].mean() - 3


def test_unrelated_signals_predict_nothing():
    assert smooth(white_noise(24000), white_noise(24000, seed=1), RATE, 128).held_out_db[0] < 0.5


@pytest.mark.parametrize("frames", [1, 300, 4200, 9000])
def test_short_recordings_with_a_dead_microphone(frames):
    scene = moving()
    result = smooth(scene.feed[:frames], np.outer(scene.mic[:frames], [1, 0]), RATE, 2000, speed_m_s=0.25)
    assert result.residual.shape == (frames, 2)
    assert result.rirs.shape == (-(-frames // 256), 2, 2000)
    assert np.isfinite(result.rirs).all()
    assert not result.rirs[:, 1].any()


def test_infrasound_in_the_feed_does_not_spoil_the_bass():
    path = straight_path(speed_m_s=0.15)[: 2 * RATE]
    feed = white_noise(len(path), 0.02) + 0.1 + 0.1 * np.sin(2 * np.pi * 0.7 * np.arange(len(path)) / RATE)
    scene = record(path, Room(order=3), feed, taps=1024, snr_db=70)
    result = smooth(scene.feed, scene.mic, RATE, 1024)
    truths = np.array([scene.rir(sample) for sample in result.samples])
    error, truth = (np.fft.rfft(each[10:-10])[:, 6:12] for each in (result.rirs[:, 0] - truths, truths))  # 125 Hz
    assert power_db(np.abs(error)) < power_db(np.abs(truth)) - 30


def test_it_follows_a_change_of_speed():
    speeds = np.repeat([0, 0.3], RATE)
    path = np.array([1.94, 3.1, 1.09]) + np.outer(np.cumsum(speeds) / RATE, [0.8, 0.6, 0])
    scene = record(path, Room(order=6))
    result = smooth(scene.feed, scene.mic, RATE, 320)
    errors = scene.errors(result.samples, result.rirs[:, 0])
    assert errors[10:45].mean() < errors[75:110].mean() - 10 < -22


def test_a_still_microphone_at_speed_zero():
    scene = record(still(1), Room(order=5), snr_db=20)
    result = smooth(scene.feed, scene.mic, RATE, 320, speed_m_s=0)
    assert result.speed_m_s == 0
    assert scene.errors(result.samples, result.rirs[:, 0])[5:-5].max() < -30
