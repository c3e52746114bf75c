"""Sweeps, and other feeds that repeat."""

import re

import numpy as np
import pytest
from scipy.signal import chirp, lfilter, max_len_seq, resample_poly, welch

from apps.benchmark.voices import babble
from streamrir import RIRStream, misalignment_db, replay, smooth
from streamrir.live.sources import generator
from streamrir.simulation import Room, straight_path, white_noise
from streamrir.streaming.stream import track_whole
from tests.echoes import echo_of, filtered, hiss, room_rir, sweep
from tests.scenes import RATE, delayed, record, wandering, write_pair


def perfect(period_s, seconds, loudspeakers=1):
    return 0.1 * generator("sweep", RATE, loudspeakers, period_s)(int(seconds * RATE)).squeeze()


def in_a_room(feed, rir, lag, snr_db=40):
    echo = echo_of(feed, rir, lag)
    return echo + hiss(len(feed), echo.std() * 10 ** (-snr_db / 20))


def run_on(tmp_path, feed, mic, rate=RATE, **options):
    return replay(*write_pair(tmp_path, feed, mic, rate), tmp_path / "run", force=True, **options)


def error_db(run, rir, lag, snapshot=-5):
    truth = delayed(np.pad(rir, (0, 512)), lag - int(run.delays_samples[snapshot]))[:512]
    return misalignment_db(run.rirs[snapshot, 0], truth)


LOOPS = {
    "perfect": lambda: perfect(0.5, 0.5),
    "short": lambda: perfect(0.1, 0.1),
    "linear": lambda: sweep(0.6, "linear"),
    "exponential": lambda: sweep(1),
    "MLS": lambda: 0.2 * max_len_seq(12)[0] - 0.1,
    "noise": lambda: white_noise(3001),
}


@pytest.mark.parametrize("lag", [200, 11000])
@pytest.mark.parametrize("kind", LOOPS)
def test_the_delay_comes_from_the_onset_and_the_period_is_named(tmp_path, kind, lag):
    loop = LOOPS[kind]()
    feed, rir = np.resize(loop, 4 * RATE), room_rir(0.08)
    run = run_on(tmp_path, feed, in_a_room(feed, rir, lag), taps=128)
    assert [(each["cause"], 10 < lag - each["delay_samples"] < 100) for each in run.info["delay_changes"]] == [
        ("found", True)
    ]
    assert run.info["period_s"] == pytest.approx(len(loop) / RATE, abs=1e-4)
    assert run.warnings == []
    assert any("repeats every" in note and "every frequency" in note for note in run.info["notes"])


def test_a_period_that_falls_between_samples_and_a_recording_that_missed_the_onset(tmp_path):
    feed = np.resize(0.2 * max_len_seq(15)[0] - 0.1, 6 * 48000)
    mic = in_a_room(feed, resample_poly(room_rir(0.08), 3, 1), 3000)
    run = run_on(tmp_path, feed[30000:], mic[30000:], 48000, taps=128)
    assert run.info["period_s"] == pytest.approx(32767 / 48000, abs=1e-5)
    assert (900 < run.delays_samples.min() == run.delays_samples.max() < 1000, run.warnings) == (True, [])


@pytest.mark.parametrize("kind", ["noise", "speech", "tone", "said twice"])
def test_other_feeds_get_no_such_words(kind):
    feed = {
        "noise": white_noise(4 * RATE),
        "speech": babble(4 * RATE),
        "tone": 0.1 * np.sin(2 * np.pi * 441.3 * np.arange(4 * RATE) / RATE),
        "said twice": np.r_[babble(4 * RATE, seed=1), babble(RATE), babble(RATE), babble(RATE, seed=2)],
    }[kind]
    stream = RIRStream(RATE, 16, method="paper", omega=64)
    stream.process(feed, white_noise(len(feed), seed=3) + feed)
    assert (stream.warnings, stream._processor.front_end.feed_check.findings) == ([], [])


@pytest.mark.parametrize(("period_s", "decay_s"), [(0.4, 0.2), (0.4, 0.45), (0.5, 0.45)])
def test_adaptive_learns_from_sweeps_and_advises_smoothing(tmp_path, period_s, decay_s):
    feed, rir = perfect(period_s, 3), room_rir(decay_s, seed=1)
    run = run_on(tmp_path, feed, in_a_room(feed, rir, 500))
    assert error_db(run, rir, 500) < min(-15, run.uncertainty_db[-5, 0] + 3)
    assert any("sweep" in note and "--method smooth" in note for note in run.info["notes"])


@pytest.mark.parametrize("loop", [perfect(0.1, 0.1), white_noise(2400)], ids=["sweep", "noise"])
def test_a_period_shorter_than_the_decay_is_named(tmp_path, loop):
    feed, rir = np.resize(loop, 3 * RATE), room_rir(0.6)
    (warning,) = run_on(tmp_path, feed, in_a_room(feed, rir, 500, snr_db=20)).warnings
    assert f"every {len(loop) / RATE:g} s" in warning
    folded_db = 10 * np.log10(np.sum(rir[len(loop) :] ** 2) / np.sum(rir**2))
    assert float(re.search(r"(-\d+) dB", warning)[1]) == pytest.approx(folded_db, abs=3)


@pytest.mark.parametrize("options", [{}, {"lag_s": 0.4}, {"speed_m_s": 0}], ids=["offline", "lag", "still"])
def test_what_folds_back_counts_as_error(tmp_path, options):
    feed, rir = perfect(0.25, 3), room_rir(0.8)
    run = run_on(tmp_path, feed, in_a_room(feed, rir, 500), method="smooth", **options)
    assert run.uncertainty_db[-25, 0] == pytest.approx(error_db(run, rir, 500, -25), abs=6)


def test_a_sweep_that_ends_where_the_room_is_deaf_is_no_disturbance(tmp_path):
    period = 10240
    loop = np.fft.irfft(np.exp(-2j * np.pi * np.arange(period // 2 + 1) ** 2 / period))
    feed = np.resize(0.1 * loop / loop.std(), 3 * RATE)  # it begins with a trace of its end
    mic = in_a_room(feed, filtered(room_rir(0.3), 6500, "low", 8), 5100)
    assert run_on(tmp_path, feed, mic).events == []


@pytest.mark.parametrize("speed_m_s", [0.1, 0.25])
def test_it_says_up_to_what_frequency_a_moving_microphone_can_be_followed(tmp_path, speed_m_s):
    path = straight_path((3, 2, 1.3), (3.9, 2.6, 1.3), speed_m_s)[: 4 * RATE]
    scene = record(path, Room((5, 6, 3), (1.05, 4, 1.5), 6, 0.8), np.resize(sweep(1), len(path)))
    run = run_on(tmp_path, scene.feed, scene.mic)
    assert 1 / 1.5 < run.info["holds_to_hz"] / (343 / (2 * speed_m_s)) < 1.5
    assert re.search(r"every 1 s.* only up to \d+ Hz", run.warnings[0])


@pytest.mark.parametrize("loop", [perfect(0.1, 0.1), np.r_[0.5, np.zeros(1599)]], ids=["chirps", "clicks"])
@pytest.mark.parametrize("lag", [100, 3000])
def test_a_quick_repeat_and_a_moving_microphone_keep_one_delay(tmp_path, loop, lag):
    path = straight_path()
    scene = record(path, Room(order=2), np.resize(loop, len(path)))
    run = run_on(tmp_path, scene.feed, delayed(scene.mic, lag), taps=256)
    assert np.abs(run.delays_samples - lag).max() < 50
    assert not any("swapped" in each or "jumped" in each for each in run.warnings)


@pytest.mark.parametrize("mishap", ["hum", "bang", "dropout"])
@pytest.mark.parametrize("periods", [0.98, 0.88, 2.4])
def test_the_start_of_the_recording_tells_which_period_the_echo_is_in(tmp_path, periods, mishap):
    path = straight_path(speed_m_s=0.02)[: 4 * RATE]
    scene = record(path, Room(order=3), perfect(0.55, 4), snr_db=25)
    lag, times_s = round(periods * 0.55 * RATE), np.arange(len(path)) / RATE
    mic = delayed(scene.mic, lag) + hiss(len(path), 0.05 * scene.mic.std())
    mic += {
        "hum": 2 * mic.std() * np.sin(2 * np.pi * 50 * times_s),
        "bang": hiss(len(path), 5 * mic.std()) * np.exp(-30 * np.abs(times_s - 0.1)),
        "dropout": -mic * (np.abs(times_s - 2.3) < 0.1),
    }[mishap]
    run = run_on(tmp_path, scene.feed, mic, taps=128)
    assert np.abs(run.delays_samples - lag).max() < 50
    assert not any("swapped" in each or "jumped" in each for each in run.warnings)


def test_a_loop_that_fades_in_is_heard_from_its_first_period(tmp_path):
    feed = perfect(0.1, 3) * np.minimum(np.arange(3 * RATE) / (0.3 * RATE), 1)
    assert 200 < run_on(tmp_path, feed, in_a_room(feed, room_rir(0.08), 300), taps=128).delays_samples.max() < 300


@pytest.mark.parametrize(("lag", "lost"), [(15000, 0), (1000, 0), (21000, 900)])
def test_a_phone_that_is_waved_in_ultrasonic_chirps_keeps_its_delay_but_for_a_true_jump(tmp_path, lag, lost):
    rate = 48000
    path = wandering(5.5, rate)
    feed = np.resize(0.3 * chirp(np.arange(4800) / rate, 16000, 0.1, 18000), len(path))
    mic = delayed(record(path, Room(order=2, samplerate=rate), feed, snr_db=20).mic, lag)
    run = run_on(tmp_path, feed, np.delete(mic, range(210000, 210000 + lost)), rate, samplerate="native")
    assert run.info["period_s"] == pytest.approx(0.1, abs=1e-5)
    assert [each.kind for each in run.events].count("jump") == bool(lost)
    assert run.delays_samples[[0, -1]] == pytest.approx([lag, lag - lost], abs=150)


@pytest.mark.parametrize("options", [{}, {"method": "smooth", "speed_m_s": 0}], ids=["adaptive", "still"])
def test_one_period_of_a_loop_given_as_the_feed_is_named_and_makes_no_jump(tmp_path, options):
    period, rir = white_noise(RATE), room_rir(0.1)
    run = run_on(tmp_path, period, in_a_room(np.tile(period, 5), rir, 500), **options)
    assert (["in a loop" in each for each in run.warnings], run.delays_samples.max() < 500) == ([True], True)
    assert error_db(run, rir, 500, snapshot=60) < -10
    assert run_on(tmp_path, period, in_a_room(np.pad(period, (0, 4 * RATE)), rir, 500), **options).warnings == []


@pytest.mark.parametrize(
    ("seconds", "kind", "snr_db"), [(3, "logarithmic", 10), (1, "linear", 60), (8, "logarithmic", 40)]
)
def test_one_sweep_of_a_still_microphone_is_as_good_as_deconvolution(tmp_path, seconds, kind, snr_db):
    feed, rir, lag = np.r_[sweep(seconds, kind, 8000), np.zeros(RATE)], room_rir(0.5), 1000
    mic = in_a_room(feed, rir, lag, snr_db)
    run = run_on(tmp_path, feed, mic, method="smooth", speed_m_s=0)
    sent, heard = np.fft.rfft([feed, mic], 2 * len(feed))
    deconvolved = np.fft.irfft(heard * sent.conj() / (np.abs(sent) ** 2 + 1e-6 * np.median(np.abs(sent) ** 2)))
    plain_db = misalignment_db(deconvolved[lag:][:460], rir[:460])
    assert max(error_db(run, rir, lag, snapshot) for snapshot in (0, -1)) < plain_db + 3
    assert error_db(run, rir, lag) - 3 < run.uncertainty_db[0, 0] < max(error_db(run, rir, lag) + 5, -60)
    assert run.info["held_out_db"][0] == pytest.approx(snr_db, abs=0.15 * snr_db)
    assert run.warnings == []


def test_one_sweep_without_the_flag_gets_advice(tmp_path):
    feed = np.r_[sweep(3), np.zeros(8000)]
    (warning,) = run_on(tmp_path, feed, in_a_room(feed, room_rir(), 500)).warnings
    assert "--speed 0" in warning


@pytest.mark.slow
def test_smoothing_follows_a_slow_microphone_through_sweeps():
    path = straight_path(speed_m_s=0.035)[: int(3.2 * RATE)]
    scene = record(path, Room(order=6), perfect(0.4, 3.2))
    whole = smooth(scene.feed, scene.mic, RATE, 320)
    assert scene.errors(whole.samples, whole.rirs[:, 0]).mean() < -30
    assert scene.errors(*track_whole(RIRStream(RATE, 320, method="smooth"), scene.feed, scene.mic))[80:].mean() < -22


def test_one_sweep_shifted_for_each_loudspeaker(tmp_path):
    feed, rirs, lags = perfect(0.6, 4, loudspeakers=3), [room_rir(0.1, seed) for seed in range(3)], (9700, 9600, 9800)
    mic = sum(in_a_room(*each) for each in zip(feed.T, rirs, lags, strict=True))
    run = run_on(tmp_path, feed, mic, method="smooth", speed_m_s=0)
    for found, rir, lag in zip(run.rirs[0, 0], rirs, lags, strict=True):
        assert misalignment_db(found, delayed(rir, lag - int(run.delays_samples[0]))[:512]) < -30
    assert (run.info["period_s"], run.info["holds_to_s"]) == pytest.approx((0.6, 0.2), abs=1e-3)
    assert run.warnings == []


@pytest.mark.parametrize(("signal", "slope_db"), [("white", 0), ("pink", -3), ("sweep", 0)])
def test_the_signals_have_their_level_and_spectrum_however_they_are_asked_for(signal, slope_db):
    source, whole = (generator(signal, RATE, 2, seed=1) for _ in range(2))
    played = np.concatenate([source(frames) for frames in (0, 1, 999, 10 * RATE - 1000)])
    np.testing.assert_allclose(played, whole(10 * RATE), atol=1e-9)
    np.testing.assert_allclose(np.cov(played.T), np.eye(2), atol=0.05)
    hertz, powers = welch(played[:, 1], RATE, nperseg=512, noverlap=384)
    assert np.polyfit(np.log2(hertz[5:-5]), 10 * np.log10(powers[5:-5]), 1)[0] == pytest.approx(slope_db, abs=0.2)
    if signal == "sweep":
        np.testing.assert_allclose(np.abs(np.fft.rfft(played[:RATE, 0])), RATE**0.5)


@pytest.mark.parametrize(("speed_m_s", "colour"), [(0, "pink"), (0.02, "pink"), (0.02, "brown"), (0.06, "brown")])
def test_noise_in_the_bass_is_taken_neither_for_motion_nor_for_rest(speed_m_s, colour):
    path = np.linspace((3, 2, 1.3), (3 + 2.6 * speed_m_s, 2, 1.3), int(2.6 * RATE))
    feed = perfect(0.5, 2.6)
    echo = Room((5, 6, 3), (1.05, 4, 1.5), 5, 0.85).record(feed, path)
    noise = generator("pink", RATE, 1, seed=1)(len(feed))[:, 0]
    noise = lfilter([1], [1, -0.98], white_noise(len(feed))) if colour == "brown" else noise
    stream = RIRStream(RATE, 16, method="paper", omega=64)
    stream.process(feed, echo + 0.4 * echo.std() * noise / noise.std())
    found_m_s = stream._processor.front_end.feed_check.figures["period_speed_m_s"]
    assert found_m_s == pytest.approx(speed_m_s, rel=0.35, abs=0.006)
