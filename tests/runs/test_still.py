"""A still microphone, as an acoustician measures it: mostly with one sweep, and beside plain deconvolution."""

from typing import NamedTuple

import numpy as np
import pytest
import soundfile
from scipy.signal import chirp, fftconvolve, firwin2, resample_poly
from scipy.signal.windows import tukey

from apps.benchmark.voices import babble
from streamrir import misalignment_db, replay, smooth
from streamrir.dsp.octaves import by_octave
from streamrir.live.sweep import deconvolve, exponential_sweep
from streamrir.results.parameters import parameters
from streamrir.simulation import white_noise
from tests.echoes import filtered, room_rir
from tests.scenes import RATE, command, delayed, succeeded, write_pair

LAG = 2000


def swept(seconds=2.0, low_hz=20, top_hz=8000, rate=RATE, kind="logarithmic", faded=0.0):
    samples = int(seconds * rate)
    return 0.3 * chirp(np.arange(samples) / rate, low_hz, seconds, top_hz, kind, phi=-90) * tukey(samples, faded)


class Take(NamedTuple):
    feed: np.ndarray
    mic: np.ndarray
    rir: np.ndarray
    lag: int = LAG
    rate: int = RATE

    @classmethod
    def of(cls, feed, rir=None, snr_db=40, rate=RATE):
        rir = filtered(room_rir(0.3, rate=rate), 60, "high", 2, rate) if rir is None else rir
        echo = np.pad(fftconvolve(feed, rir), (LAG, rate // 4))
        return cls(feed, echo + white_noise(len(echo), echo.std() * 10 ** (-snr_db / 20), seed=7), rir, LAG, rate)

    def run(self, folder, **options):
        options = {"method": "smooth", "speed_m_s": 0, "samplerate": "native", "length_s": 0.1, **options}
        return replay(*write_pair(folder, self.feed, self.mic, self.rate), folder / "run", force=True, **options)

    def errors_db(self, rir, delay):
        """In all, and by octave. Sound before the first tap counts."""
        first = self.rate + delay - self.lag
        truth = np.pad(self.rir, self.rate)[: first + len(rir)]
        errors, truths = np.abs(np.fft.rfft([np.pad(rir, (first, 0)) - truth, truth])) ** 2
        octaves = by_octave(errors, self.rate) / by_octave(truths, self.rate)
        return 10 * np.log10(errors.sum() / truths.sum()), 10 * np.log10(octaves)

    def judged(self, run):
        """The same of a run, which must be honest about them."""
        whole_db, octaves_db = self.errors_db(run.rirs[-1, 0], int(run.delays_samples[-1]))
        assert whole_db < min(run.uncertainty_db[-1, 0] + 4, 0.5)
        assert np.all(octaves_db < np.maximum(run.octave_uncertainty_db[-1, 0] + 7, -50))
        assert [each["cause"] for each in run.info["delay_changes"]] == ["found"]
        return whole_db, octaves_db

    def deconvolved_db(self, run):
        """By Kirkeby's regularised inverse, at the best of several strengths."""
        size = 2 * (len(self.feed) + len(self.mic))
        sent, heard = np.fft.rfft(self.feed, size), np.fft.rfft(self.mic - self.mic.mean(), size)
        powers = np.abs(sent) ** 2
        delay = int(run.delays_samples[-1])
        lags = delay + np.arange(run.rirs.shape[2])
        inverses = (sent.conj() / (powers + each * powers.mean()) for each in np.logspace(-6, -1, 6))
        return min(self.errors_db(np.fft.irfft(heard * each)[lags], delay)[0] for each in inverses)


def not_measured(run):
    return next((each.split(". ")[0] for each in run.info["notes"] if each.startswith("Not measured")), None)


FEEDS = {
    "no fade, and a narrower band": lambda: swept(2, 100, 7500),
    "to Nyquist": swept,
    "linear and faded": lambda: swept(2, 50, kind="linear", faded=0.05),
    "down": lambda: swept(1.5)[::-1],
    "noise": lambda: white_noise(2 * RATE),
    "click": lambda: np.eye(1, RATE, 100)[0],
    "speech": lambda: babble(3 * RATE),
}


@pytest.mark.parametrize("snr_db", [45, 15])
@pytest.mark.parametrize("kind", FEEDS)
def test_any_feed_is_as_good_as_deconvolution_and_says_how_good(tmp_path, kind, snr_db):
    take = Take.of(FEEDS[kind](), snr_db=snr_db)
    run = take.run(tmp_path)
    error_db = take.judged(run)[0]
    assert run.uncertainty_db[0, 0] - 8 < error_db < take.deconvolved_db(run) + 1.5
    assert (run.warnings, run.events) == ([], [])
    assert 40 <= LAG - run.delays_samples[0] <= 52


@pytest.mark.parametrize(
    ("feed", "top_hz"),
    [(swept(1.5, 20, 20000, 48000, faded=0.05), 20000), (resample_poly(babble(2 * RATE), 3, 1), 10000)],
    ids=["sweep", "speech"],
)
def test_what_the_feed_leaves_out_is_near_zero_and_is_named(tmp_path, feed, top_hz):
    take = Take.of(feed, rate=48000)
    run = take.run(tmp_path)
    take.judged(run)
    powers = np.abs(np.fft.rfft(run.rirs[0, 0], 48000)) ** 2
    assert powers[top_hz + 1000 :].mean() < 0.03 * powers[1000:4000].mean()
    assert int(not_measured(run).split("above ")[1].split()[0]) == pytest.approx(top_hz, rel=0.15)


@pytest.mark.parametrize(
    ("kept_s", "words", "heard"),
    [((0, 1.3), "ends 0.8", slice(1, 3)), ((1.1, 9), "begins 0.9", slice(5, 8)), ((0, 0.9), "ends 1.2", slice(1, 1))],
)
def test_a_recorder_that_misses_part_of_the_sweep_keeps_the_rest_and_is_named(tmp_path, kept_s, words, heard):
    take = Take.of(swept())
    first, stop = (round(each * RATE) for each in kept_s)
    take = take._replace(mic=take.mic[first:stop], lag=LAG - first)
    run = take.run(tmp_path)
    assert np.all(take.judged(run)[1][heard] < -18)
    assert words in run.warnings[0]
    assert ("below" if first else "above") in not_measured(run)


@pytest.mark.parametrize("kept", [42000, 42260, 42390])
def test_the_click_of_a_sweep_that_is_cut_off_measures_nothing(tmp_path, kept):
    take = Take.of(swept(3, kind="linear"), np.pad(room_rir(0.1), (30, 0)), snr_db=50)
    take = take._replace(mic=take.mic[:kept])
    run = take.run(tmp_path, length_s=0.032)
    assert take.judged(run)[0] == pytest.approx(run.uncertainty_db[-1, 0], abs=1.5)


@pytest.mark.parametrize("kind", ["disturbance", "dropout"])
@pytest.mark.parametrize("feed", [swept(3), white_noise(3 * RATE)], ids=["sweep", "noise"])
def test_a_bang_or_a_dropout_costs_only_what_it_covers(tmp_path, feed, kind):
    clean = Take.of(feed)
    since_s = np.arange(len(clean.mic)) / RATE - 2.2
    bang = white_noise(len(since_s), 10 * clean.mic.std(), seed=3) * np.exp(-30 * np.abs(since_s)) * (since_s > 0)
    take = clean._replace(mic=clean.mic + bang if kind == "disturbance" else clean.mic * (np.abs(since_s) > 0.05))
    run = take.run(tmp_path)
    whole_db, octaves_db = take.judged(run)
    assert [(each.kind, round(each.start_s, 1)) for each in run.events] == [(kind, pytest.approx(2.15, abs=0.06))]
    if feed.std() < 0.15:
        assert whole_db < clean.judged(clean.run(tmp_path))[0] + 1.5
    else:
        assert max(octaves_db[-1], octaves_db[2]) < -28


def test_of_a_sweep_that_was_stopped_and_played_again_the_whole_one_is_taken(tmp_path):
    take = Take.of(swept())
    broken = np.pad(Take.of(take.feed[: int(1.8 * RATE)]).mic, (0, 9 * RATE))
    take = take._replace(mic=np.r_[broken, take.mic], lag=len(broken) + LAG)
    assert take.judged(take.run(tmp_path))[0] < -35


@pytest.mark.parametrize("loudspeakers", [2, 1])
def test_chirps_for_timing_around_the_sweep_make_no_jump(tmp_path, loudspeakers):
    timing = swept(0.15, 3000, 7500, faded=0.1)
    sweep = np.pad(swept(3), RATE // 2)
    chirps = np.r_[timing, np.zeros(len(sweep) - 2 * len(timing)), timing]
    take = Take.of(sweep if loudspeakers == 2 else sweep + chirps)
    if loudspeakers == 2:
        further = Take.of(chirps, delayed(room_rir(0.3, seed=1), 47))
        take = take._replace(feed=np.c_[sweep, chirps], mic=take.mic + further.mic)
    run = take.run(tmp_path, speed_m_s=None)
    assert take.errors_db(run.rirs[-1, 0].reshape(loudspeakers, -1)[0], int(run.delays_samples[-1]))[0] < -35
    assert (run.events, run.warnings) == ([], [])


def test_a_stairwell_keeps_its_whole_decay(tmp_path):
    feed = np.pad(swept(6, 20, 2000, 4000, "linear"), (3200, 0))
    take = Take.of(feed, room_rir(2.7, rate=4000), rate=4000)
    run = take.run(tmp_path, length_s=2)
    last = slice(-2000, None)
    assert misalignment_db(run.rirs[0, 0, last], delayed(take.rir, LAG - run.delays_samples[0])[:8000][last]) < -4
    found, true = (parameters(each, 4000, np.full(6, -60), 0)[4]["t20_s"] for each in (run.rirs[0, 0], take.rir))
    assert found.number == pytest.approx(true.number, rel=0.02)
    assert take.run(tmp_path, length_s="full").rirs.shape[2] == 8000


@pytest.mark.parametrize("feed", [swept(), white_noise(2 * RATE)], ids=["sweep", "noise"])
def test_sound_before_the_peak_is_kept_if_the_taps_allow_and_else_counted(tmp_path, feed):
    hertz = np.linspace(0, RATE / 2, 2049)
    equaliser = firwin2(1001, hertz, 10 ** (-0.45 / (1 + ((hertz - 250) / 20) ** 2)), fs=RATE)
    take = Take.of(feed, np.convolve(filtered(room_rir(0.3), 60, "high", 2), equaliser), snr_db=50)
    assert take.judged(take.run(tmp_path, length_s=0.25))[1][2] < -40
    assert take.judged(take.run(tmp_path, length_s=0.02))[1][2] > -30


def test_a_faint_echo_is_found_in_the_whole_files(tmp_path):
    take = Take.of(white_noise(8 * RATE), snr_db=-24)
    run = take.run(tmp_path, length_s=0.02)
    assert take.judged(run)[0] < -1
    assert run.warnings == []


def test_unrelated_sound_is_not_taken_for_the_echo_of_a_sweep(tmp_path):
    run = Take(swept(), babble(3 * RATE), None).run(tmp_path)
    assert "No echo" in run.warnings[0]


@pytest.mark.parametrize(("feed", "mic"), [(swept(), np.full(40000, 0.1)), (white_noise(10), white_noise(10, seed=1))])
def test_a_constant_or_a_few_samples_claim_nothing(tmp_path, feed, mic):
    run = Take(feed, mic, None).run(tmp_path)
    assert run.uncertainty_db.min() > -3
    assert run.warnings


def test_a_jump_under_noise_is_still_followed(tmp_path):
    take = Take.of(white_noise(5 * RATE))
    run = take._replace(mic=np.delete(take.mic, range(40000, 40256))).run(tmp_path)
    assert [each.kind for each in run.events] == ["jump"]
    assert take._replace(lag=LAG - 256).errors_db(run.rirs[-1, 0], int(run.delays_samples[-1]))[0] < -35


def test_smoothing_takes_one_sweep_as_still_and_one_command_gives_its_rir(tmp_path):
    take = Take.of(swept())
    write_pair(tmp_path, take.feed, take.mic)
    flags = ["--method", "smooth", "--samplerate", "native", "--length", "0.25", "-o", "run"]
    done = succeeded(command("replay", "feed.wav", "mic.wav", *flags, cwd=tmp_path))
    assert ("taken to be still" in done.stdout, done.stderr) == (True, "")
    succeeded(command("export", "run", "-o", "rir.wav", cwd=tmp_path))
    assert misalignment_db(soundfile.read(tmp_path / "rir.wav")[0], delayed(take.rir, 48)[:4000]) < -35
    assert smooth(take.feed, take.mic[LAG - 40 :][: len(take.feed)]).speed_m_s == 0


def test_an_export_says_if_no_octave_is_usable(tmp_path):
    Take.of(white_noise(RATE), snr_db=5).run(tmp_path)
    assert (
        "No octave of these RIRs is usable" in succeeded(command("export", "run", "-o", "r.mat", cwd=tmp_path)).stderr
    )


def test_measure_gives_what_replay_gives(tmp_path):
    take = Take.of(np.pad(exponential_sweep(RATE, 1, -20), (4000, RATE)), snr_db=30)
    take = take._replace(mic=take.mic[: len(take.feed)])
    run = take.run(tmp_path)
    measured = deconvolve(take.feed[:, None], take.mic[:, None], RATE, 1600, False, 48 * 343 / RATE)
    assert misalignment_db(measured.rir[:, 0], run.rirs[0, 0]) < take.judged(run)[0] - 3
    assert -measured.snr_db[0] == pytest.approx(run.uncertainty_db[0, 0], abs=2)
