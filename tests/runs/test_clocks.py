"""A recorder on its own clock."""

import numpy as np
import pytest
import soundfile
from scipy.signal import chirp, resample

from streamrir import misalignment_db, replay, smooth
from streamrir.dsp.resampling import ClockResampler, on_other_clock
from streamrir.simulation import Room, white_noise
from tests.echoes import echo_of, filtered, hiss, room_rir
from tests.scenes import assert_refused, command, delayed, power_db, record, succeeded, write_pair
from tests.troubles import RATE, TAPS, flawed, take


def on_own_clock(mic, ppm):
    """By Fourier's method, which the product does not use. A million samples make any whole ppm a whole number."""
    return resample(np.pad(mic, (0, 10**6 - len(mic))), 10**6 + ppm)[: len(mic)]


def band_limited(**options):
    """A recorder's filter leaves nothing at the Nyquist frequency, where no resampler is exact."""
    scene = take(**options)
    feed = resample(resample(scene.feed, len(scene.feed) * 9 // 10), len(scene.feed))
    return record(scene.path, scene.room, feed, TAPS)


def errors_db(scene, samples, rirs):
    """Below 3.4 kHz, where the feed plays."""
    truths = np.array([scene.rir(min(each, len(scene.path) - 1)) for each in samples])
    errors, true = (
        np.abs(np.fft.rfft(each * np.hanning(2 * TAPS)[TAPS:]))[:, :80] ** 2 for each in (rirs - truths, truths)
    )
    return 10 * np.log10(errors.sum(axis=1) / true.sum(axis=1))


def run_on(folder, feed, mic, rate=RATE, **options):
    options = {"method": "smooth", "samplerate": rate, "taps": TAPS, "force": True, **options}
    return replay(*write_pair(folder, feed, mic, rate), folder / "run", **options)


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [-100, 20, 300, 0])
def test_drift_is_measured_at_a_rest_and_taken_out(tmp_path, ppm):
    scene = band_limited(rest_s=1.0)
    mic = on_own_clock(scene.mic, ppm)
    run, clean = run_on(tmp_path, scene.feed, mic, delay=0), smooth(scene.feed, scene.mic, RATE, TAPS, clock_ppm=0)
    assert run.info["clock_ppm"] == pytest.approx(ppm, abs=0.3 * bool(ppm))
    found = errors_db(scene, np.round(run.samples / (1 + 1e-6 * ppm)).astype(int), run.rirs[:, 0])
    assert found.mean() < errors_db(scene, clean.samples, clean.rirs[:, 0]).mean() + 3
    residual = soundfile.read(run.folder / "residual.wav")[0]
    assert (len(residual), run.warnings, run.events) == (len(mic), [], [])
    assert power_db(residual) < power_db(mic) - 25
    assert any("taken out" in each for each in run.info["notes"]) == bool(ppm)


def test_what_is_stored_stays_on_the_mics_clock(tmp_path):
    scene = take()
    mic = flawed(on_own_clock(scene.mic, 900), "dropout@2.8=0.05")
    mic[20000] += 3 * mic.std()
    run = run_on(tmp_path, scene.feed, mic, clock_ppm=900, delay=0)
    assert np.abs(soundfile.read(run.folder / "residual.wav")[0][19900:20100]).argmax() == 100
    assert run.samples[150] == round((150 * 128 + 64) * 1.0009)
    assert [(each.kind, (each.start_s + each.end_s) / 2) for each in run.events] == [
        ("dropout", pytest.approx(2.825, abs=0.001))
    ]


@pytest.mark.parametrize("flaws", [["bang@2"], ["rumble"], ["dropout@0.5", "talker@2"]])
def test_it_is_measured_beside_other_flaws_and_from_arrays(flaws):
    scene = band_limited(rest_s=1.5)
    result = smooth(scene.feed, flawed(on_own_clock(scene.mic, 45), *flaws), RATE, TAPS)
    assert result.clock_ppm == pytest.approx(45, abs=1)


@pytest.mark.parametrize(("order", "speed_m_s"), [(0, 0.02), (1, 0.02), (7, 0.03), (7, 0.3)])
def test_motion_straight_from_the_loudspeaker_is_not_taken_for_drift(tmp_path, order, speed_m_s):
    path = np.array([2, 2.98, 1.17]) + np.outer(np.arange(2 * RATE) / RATE, [speed_m_s, 0, 0])
    scene = record(path, Room(order=order, samplerate=RATE))
    run = run_on(tmp_path, scene.feed, scene.mic)
    assert run.info["clock_ppm"] is None
    assert any("does not tell" in each and "rest the microphone" in each for each in run.info["notes"])


@pytest.mark.slow
def test_a_causal_run_warns_of_drift_and_takes_it_out_when_asked(tmp_path):
    scene = band_limited(rest_s=1.0)
    files = write_pair(tmp_path, scene.feed, delayed(on_own_clock(scene.mic, -70), 500), RATE)
    arguments = "replay", *files, "-o", tmp_path / "run", "--force", "--samplerate", RATE
    assert "ppm slow beside the feed's, so the RIRs slide" in succeeded(command(*arguments)).stderr
    done = succeeded(command(*arguments, "--clock-ppm", "auto"))
    assert (done.stderr, "taken out" in done.stdout) == ("", True)
    assert_refused(command(*arguments, "--clock-ppm", "quick"), "--clock-ppm", "auto")
    assert_refused(command(*arguments, "--clock-ppm", "nan"), "-1000 to 1000")


@pytest.mark.parametrize(
    ("kind", "ppm", "offset"), [("logarithmic", 300, 0.06), ("logarithmic", 300, 0), ("linear", 40, 0)]
)
def test_one_sweep_on_two_clocks_gets_a_warning_and_an_honest_uncertainty(tmp_path, kind, ppm, offset):
    feed = np.r_[0.3 * chirp(np.arange(48000) / 16000, 20, 3, 8000, kind, phi=90), np.zeros(16000)]
    rir = filtered(room_rir(0.3), 6500, "low")
    mic = on_own_clock(echo_of(feed, rir, 40) + hiss(len(feed), 1e-4), ppm) + offset

    def error_db(run):
        return misalignment_db(run.rirs[0, 0], delayed(rir, 40)[:TAPS])

    run = run_on(tmp_path, feed, mic, 16000, speed_m_s=0, delay=0)
    assert run.info["clock_ppm"] is None
    assert ["--clock-ppm" in each and "sharper" in each for each in run.warnings] == [True]
    assert run.uncertainty_db.min() > -15
    run = run_on(tmp_path, feed, mic, 16000, speed_m_s=0, delay=0, clock_ppm=ppm)
    assert (run.warnings, error_db(run) < -40) == ([], True)


@pytest.mark.parametrize("ppm", [-1000, 0.5, 333])
def test_the_resampler_is_exact_however_the_audio_is_cut_up(ppm):
    hertz, frames = np.array([0.01, 0.2, 0.46]), 20000
    signal = np.sin(2 * np.pi * np.outer(np.arange(frames), hertz))
    whole, resampler = on_other_clock(signal, ppm), ClockResampler(ppm, 3)
    expected = np.sin(2 * np.pi * np.outer(np.arange(len(whole)) * (1 + 1e-6 * ppm), hertz))
    assert abs(len(whole) * (1 + 1e-6 * ppm) - frames) <= 1.01
    np.testing.assert_allclose(whole[100:-100], expected[100:-100], atol=3e-4)
    cuts = np.sort(np.abs(white_noise(40, frames / 3)).astype(int))
    pieces = [resampler.process(each) for each in np.split(signal, cuts)]
    np.testing.assert_allclose(np.concatenate([*pieces, resampler.finish()]), whole, atol=1e-6)


def test_a_second_of_rest_is_found_before_a_move_that_is_very_slow():
    times_s = np.maximum(np.arange(3 * RATE) / RATE - 1.2, 0)
    path = np.array([3, 2, 1.3]) + np.outer(times_s, [0.003, 0.003, 0])
    scene = record(path, take().room, band_limited().feed[: len(path)], TAPS)
    assert smooth(scene.feed, on_own_clock(scene.mic, -80), RATE, TAPS).clock_ppm == pytest.approx(-80, abs=1)
