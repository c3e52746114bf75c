import json

import numpy as np
import pytest
from scipy.signal import fftconvolve

from apps.benchmark.voices import babble
from streamrir import EchoCanceller, Event, RIRStream, Route, misalignment_db, open_run, replay, smooth
from streamrir.live.sources import FadedIn, generator
from streamrir.simulation import Room, white_noise
from streamrir.simulation.flaws import Flaw, as_played, parse_flaw
from tests.echoes import echo_of, hiss
from tests.scenes import command, delayed, moving, record, succeeded, write_pair
from tests.troubles import RATE, TAPS, flawed, take


def events_of(feed, mic, rate=RATE, piece=4000):
    stream = RIRStream(rate, 64, omega=8)
    for start in range(0, len(mic), piece):
        stream.process(feed[start : start + piece], mic[start : start + piece])
    stream.flush()
    return stream.events


def starts(events):
    return [(each.kind, pytest.approx(each.start_s, abs=0.06), each.mic) for each in events]


def troubled(rate=RATE):
    scene = take(rate=rate)
    return scene.feed, flawed(scene.mic, "bang@1.1", "dropout@2.1=0.2", rate=rate)


EXPECTED = [("disturbance", 1.1, None), ("dropout", 2.1, None)]


@pytest.mark.parametrize(("rate", "gain"), [(8000, 1), (8000, 1e-3), (16000, 30), (22050, 1)])
def test_a_bang_and_a_dropout_are_listed_at_any_rate_and_level(rate, gain):
    feed, mic = troubled(rate)
    assert starts(events := events_of(feed, gain * mic, rate)) == EXPECTED
    assert events[1].end_s == pytest.approx(2.3, abs=0.002)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("signal", ["white", "pink", "sweep", "speech"])
def test_a_clean_take_has_none(signal, seed):
    feed = babble(96000, seed=seed) if signal == "speech" else 0.1 * generator(signal, 16000, 1, seed=seed)(96000)[:, 0]
    mic = np.round((echo_of(feed, lag=20) + hiss(len(feed))) * 2**15) / 2**15
    assert events_of(feed, mic, 16000) == []


@pytest.mark.parametrize(("order", "period_s", "late"), [(6, 0.5, 32), (6, 0.25, 0), (1, 1.0, 224), (1, 0.5, 160)])
def test_a_sweep_is_no_disturbance_wherever_it_falls_in_the_blocks(order, period_s, late):
    feed = delayed(FadedIn(generator("sweep", 16000, 1, period_s), 16000, -26)(128000)[:, 0], late)
    mic = fftconvolve(feed, Room(order=order).rir((1.94, 3.1, 1.09), 3000))[: len(feed)]
    assert events_of(feed, mic + white_noise(len(mic), 1e-5), 16000) == []


def test_a_mute_is_listed():
    scene = take()
    mic = flawed(scene.mic, "mute@1.5")
    assert starts(events_of(scene.feed, mic)) == [("mute", 1.5, None)]


def test_trouble_on_one_microphone_names_it():
    feed, mic = troubled()
    assert starts(events_of(feed, np.c_[take().mic, mic])) == [("disturbance", 1.1, 2), ("dropout", 2.1, 2)]


def test_they_do_not_depend_on_how_the_audio_is_cut_up():
    feed, mic = troubled()
    mic = mic.clip(-5 * take().mic.std(), 5 * take().mic.std())
    events = events_of(feed, mic)
    assert {each.kind for each in events} == {"disturbance", "dropout", "clipping"}
    assert events_of(feed, mic, piece=97) == events


def test_clipping_is_seen_before_resampling_hides_it(tmp_path):
    scene = take(rate=22050)
    most = 6 * scene.mic.std()
    files = write_pair(tmp_path, scene.feed, flawed(scene.mic, "bang@1.5", rate=22050).clip(-most, most), 22050)
    (clipping,) = [each for each in replay(*files, tmp_path / "run").events if each.kind == "clipping"]
    assert 1.45 < clipping.start_s < clipping.end_s < 1.75


@pytest.mark.parametrize("options", [{}, {"method": "smooth"}, {"method": "smooth", "lag_s": 0.4}])
@pytest.mark.parametrize(("step", "at_s"), [(-256, 2.0), (40, 2.37), (3000, 1.7)])
def test_in_a_file_a_jump_is_placed_where_it_happened(tmp_path, step, at_s, options):
    scene = take(seconds=4.0)
    mic = flawed(delayed(scene.mic, 600), f"jump@{at_s}={step}")
    run = replay(*write_pair(tmp_path, scene.feed, mic, RATE), tmp_path / "run", samplerate=RATE, taps=TAPS, **options)
    (jump,) = [each for each in run.events if each.kind == "jump"]
    assert at_s - 0.03 < jump.start_s <= jump.end_s < at_s + 0.03
    found, jumped = run.info["delay_changes"]
    assert jumped["delay_samples"] - found["delay_samples"] == pytest.approx(step, abs=2)
    lags = np.where(run.times_s < at_s, 600, 600 + step)
    is_near = np.abs(run.times_s - at_s) < 0.6
    truths = [
        delayed(scene.rir(sample - lag, 2 * TAPS), int(lag - delay))[:TAPS]
        for sample, lag, delay in zip(run.samples[is_near], lags[is_near], run.delays_samples[is_near], strict=True)
    ]
    true, claimed = (
        np.convolve(each, np.ones(16) / 16, "valid")
        for each in (misalignment_db(run.rirs[is_near, 0], truths), run.uncertainty_db[is_near, 0])
    )
    assert np.max(true - claimed) < 6


@pytest.mark.parametrize("options", [{}, {"method": "smooth"}])
@pytest.mark.parametrize("percent", [5, 20])
def test_distortion_is_named_with_its_remedy(tmp_path, percent, options):
    scene = take(speed_m_s=0.03)
    played = as_played(scene.feed, RATE, [Flaw("distortion", 0, percent)])
    files = write_pair(tmp_path, scene.feed, record(scene.path, scene.room, played).mic, RATE)
    run = replay(*files, tmp_path / "run", samplerate=RATE, taps=TAPS, **options)
    assert {each.kind for each in run.events} == {"distortion"}
    assert ["Turn the loudspeaker down" in each for each in run.warnings] == [True]


def test_the_command_adds_flaws_that_a_run_then_lists(tmp_path):
    flaws = ["--flaw", "bang@1.5", "--flaw", "dropout@2.5=0.1", "--flaw", "clock=-60"]
    succeeded(command("simulate", "-o", tmp_path, "--rest", 1, "--order", 3, "--speed", 0.3, "--snr", 40, *flaws))
    run = replay(tmp_path / "feed.wav", tmp_path / "mic.wav", tmp_path / "run")
    assert starts(run.events) == [("disturbance", 1.5, None), ("dropout", 2.5, None)]
    assert run.info["clock_ppm"] == pytest.approx(-60, abs=1)


@pytest.mark.parametrize(
    ("flaw", "words"),
    [("fire", "KIND"), ("bang@99", "time"), ("clock@1", "time"), ("clock=1e9", "KIND"), ("mute=-1", "0 to")],
)
def test_a_wrong_flaw_is_refused(flaw, words):
    with pytest.raises(ValueError, match=words):
        parse_flaw(flaw, 3.0)


def test_every_entry_point_has_them():
    feed, mic = (take().feed, flawed(take().mic, "bang@1.6", "dropout@2.1=0.2"))
    canceller = EchoCanceller(RATE)
    canceller.process(feed, mic)
    assert (
        starts(canceller.events)
        == starts(smooth(feed, mic, RATE, TAPS).events)
        == [("disturbance", 1.6, None), EXPECTED[1]]
    )
    canceller.reset()
    assert canceller.events == []


@pytest.mark.slow
def test_a_run_stores_prints_draws_and_exports_them(tmp_path):
    files, run = write_pair(tmp_path, *troubled(), RATE), tmp_path / "run"
    summary = succeeded(command("replay", *files, "-o", run, "--samplerate", RATE, "--taps", TAPS)).stdout
    assert "dropout at 2.10 to 2.30 s" in summary
    assert open_run(run).events[1] == Event("dropout", 2.1, pytest.approx(2.3, abs=0.001))
    assert set(json.loads((run / "run.json").read_text())["events"][1]) == {"kind", "start_s", "end_s"}
    warnings = succeeded(command("export", run, "--time", "0.5,2.2", "-o", tmp_path / "rirs.mat")).stderr
    assert "1 of the 2 RIRs, at 2.20 s, are touched by an event (dropout)" in warnings
    assert "disturbance" not in warnings
    succeeded(command("plot", run, "-o", tmp_path / "run.svg"))
    assert "Events: disturbance, dropout" in (tmp_path / "run.svg").read_text()


def test_smooth_and_the_canceller_warn_of_a_reversed_route_as_the_stream_does():
    scene = moving()
    route = Route.from_rirs([scene.rir(-1), scene.rir(0)], [0, 2], 16000)
    canceller = EchoCanceller(16000, route)
    canceller.process(scene.feed, scene.mic)
    for each in (scene.track(route)[1], smooth(scene.feed, scene.mic, 16000, 320, route), canceller):
        assert "The route does not fit" in each.warnings[0]


def test_smooth_and_the_canceller_warn_of_a_copied_feed_channel():
    feed, canceller = np.c_[take().feed, take().feed], EchoCanceller(RATE)
    canceller.process(feed, take().mic)
    for each in (smooth(feed, take().mic, RATE, TAPS), canceller):
        assert "too alike" in each.warnings[0]
