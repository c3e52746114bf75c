"""The real sounddevice and PortAudio, against a virtual card whose microphones move."""

import ctypes.util
import os
import re
import shutil
import signal
import struct
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from apps.benchmark.voices import babble
from streamrir import misalignment_db, open_run
from streamrir.simulation import white_noise
from tests.live import room
from tests.live.card import quiet_environment, virtual_card
from tests.scenes import ROOT, assert_refused, command, delayed, python, succeeded

pytestmark = [
    pytest.mark.xdist_group("jack"),  # they share one server name
    pytest.mark.skipif(
        not (shutil.which("jackd") and ctypes.util.find_library("portaudio")), reason="needs jackd and libportaudio"
    ),
]


@pytest.fixture
def card(tmp_path):
    with virtual_card(tmp_path) as card:
        yield card


def warnings_but_for_speed(run):
    """A busy machine may rightly be called too slow."""
    return [each for each in run.warnings if "cannot keep up" not in each]


def wait_until(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)


def wait_for_estimates(card, process, seconds):
    folder = card.folder / "run"
    wait_until(lambda: (folder / "run.json").exists() and open_run(folder).times_s.max(initial=0) >= seconds, process)


def band_error_db(rir, rate, truth, truth_rate, top_hz):
    """The misalignment below `top_hz`, where resampling plays no part."""
    ours, theirs = (
        np.fft.rfft(h, r // 10)[5 : top_hz // 10].view(float) for h, r in ((rir, rate), (truth, truth_rate))
    )
    return misalignment_db(ours, theirs)


def direct_sound(run):
    """Its lag behind the feed, shortly before the end."""
    return run.delays_samples[-9] + np.abs(run.rirs[-9, 0]).argmax()


def test_devices_and_wrong_choices(card):
    assert re.search(r"3 +2 +48000 +room", succeeded(command("devices", env=card.environment)).stdout)
    assert_refused(card.run("live", "-o", "run", "--mic-channel", 4), "no input channel 4")
    assert_refused(card.run("live", "-o", "run", "--device", "garage"), "streamrir devices")
    assert_refused(card.run("measure", "-o", "a.wav", "--device-samplerate", 44100), "44100 Hz is refused", "48000 Hz")
    assert_refused(card.run("live", "-o", "run", "--start-after", "key"), "needs a terminal")
    assert_refused(card.run("live", "-o", "run", "--loudspeaker-channel", "1,3"), "no output channel 3")
    assert_refused(
        card.run("live", "-o", "run", "--loudspeaker-channel", "1,2", "--method", "paper"), "one loudspeaker"
    )
    assert not (card.folder / "run").exists()


def test_without_a_device_the_message_says_what_to_do(tmp_path):
    assert_refused(command("devices", env=quiet_environment(tmp_path)), "Plug in")


@pytest.mark.parametrize("samplerate", [48000, 16000])
def test_measure_both_ends_track_the_move_and_replay_it(tmp_path, samplerate):
    with virtual_card(tmp_path, samplerate) as card:
        for share, latency in ((0, 100), (1, 777)):  # every opening has its own latency
            card.tell(f"at {share}", f"latency {latency}")
            flags = ["--loopback-channel", 3, "--mic-channel", "1,2", "--duration", 0.5, "--length", 0.1]
            assert "SNR" in succeeded(card.run("measure", "-o", f"{share}.wav", *flags)).stdout
            measured = soundfile.read(tmp_path / f"{share}.wav", dtype="float64")[0][:, 1].copy()
            truth = room.rir(share, samplerate, round(room.LENGTH_S * samplerate), mic=1)
            assert band_error_db(measured, samplerate, truth, samplerate, int(0.45 * samplerate)) < -35

        card.tell("latency 300", "move 1")
        flags = ["--start-rir", "0.wav", "--end-rir", "1.wav", "--start-after", 1.02, "--travel-time", 2, "--taps", 384]
        flags += ["--start", *room.START_M, "--end", *room.END_M]
        done = succeeded(card.run("live", "-o", "run", "--mic-channel", "1,2", "--duration", 4, *flags))
    assert re.search(r"feed -26, mic -\d+ dBFS \| echo reduction \d+ dB \| load \d+% \| dropouts \d", done.stderr)

    run, scale = open_run(tmp_path / "run"), samplerate // 16000
    assert warnings_but_for_speed(run) == []
    # JACK's own round trip is one period or two, depending on the order in which it runs its clients.
    direct = scale * (run.delays_samples[30] + run.rirs[30, 0].argmax()) - room.rir(0, samplerate, 999).argmax()
    round_trip = min(300 + 256, 300 + 512, key=lambda each: abs(each - direct))
    for mic in range(2):
        errors = []
        for time_s, rir, delay in list(zip(run.times_s, run.rirs[:, mic], run.delays_samples, strict=True))[30:]:
            share = np.clip((time_s - 256 / samplerate - 1) / room.TRAVEL_S, 0, 1)
            truth = delayed(room.rir(share, samplerate, 384 * scale, mic), round_trip - scale * delay)
            errors.append(band_error_db(rir.astype(float), 16000, truth, samplerate, 6500))
        assert np.mean(errors) < -23

    feed = wavfile.read(tmp_path / "run/feed.wav")[1]
    assert len(feed) == 4 * samplerate
    assert feed[:200].std() < 0.05 * feed[-2000:].std()  # faded in
    done = succeeded(command("replay", "run/feed.wav", "run/mic.wav", "-o", "again", "--taps", 384, cwd=tmp_path))
    assert "live run's RIRs and positions" in done.stdout
    np.testing.assert_array_equal(open_run(tmp_path / "again").rirs, run.rirs)
    assert (
        "11 wav files" in succeeded(command("export", "again", "-o", "at.wav", "--spacing", 0.05, cwd=tmp_path)).stdout
    )


@pytest.mark.slow
def test_smoothing_tracks_a_moving_microphone_in_a_reverberant_room(tmp_path):
    rate, speed_m_s, flags = 16000, 0.2, ["--method", "smooth", "--lag", 0.4]
    with virtual_card(tmp_path, rate) as card:
        card.tell("latency 300", f"hall {speed_m_s}")
        succeeded(card.run("live", "-o", "run", "--duration", 4, *flags))
    for name, again in (("again", flags), ("adaptive", [])):
        succeeded(command("replay", "run/feed.wav", "run/mic.wav", "-o", name, *again, cwd=tmp_path))

    def error_db(run, trip):
        rows = list(zip(run.samples, run.delays_samples, run.rirs[:, 0], strict=True))[60:-20:5]
        truths = [
            delayed(room.hall_rir(speed_m_s * (at - trip) / rate, rate), 300 + trip - delay)[:512]
            for at, delay, _ in rows
        ]
        return misalignment_db([rir for _, _, rir in rows], truths).mean()

    live, again, adaptive = (open_run(tmp_path / name) for name in ("run", "again", "adaptive"))
    smoothed_db, trip = min((error_db(live, trip), trip) for trip in (256, 512))
    assert smoothed_db < min(error_db(adaptive, trip) - 8, -20)
    assert warnings_but_for_speed(live) == []
    assert live.info["top_speed_m_s"] == pytest.approx(speed_m_s, rel=0.3)
    np.testing.assert_array_equal(again.rirs, live.rirs)


@pytest.mark.slow
def test_measure_without_a_loopback_says_what_it_assumes(card):
    short = ["--duration", 0.3, "--length", 0.1, "--force", "-o", "rir.wav"]
    for latency, flags, metres in ((0, [], 1.0), (1234, ["--distance", 0.9], 0.9)):
        card.tell(f"latency {latency}")
        assert "assumed" in succeeded(card.run("measure", *short, *flags)).stdout
        assert soundfile.read(card.folder / "rir.wav")[0].argmax() == pytest.approx(metres / 343 * 48000, abs=1.5)
    card.tell("gain 500")
    assert "clips" in succeeded(card.run("measure", *short)).stderr
    before = (card.folder / "rir.wav").read_bytes()
    assert_refused(card.run("measure", *short, "--mic-channel", 3, "--loopback-channel", 1), "swapped")
    card.tell("gain 0")
    assert_refused(card.run("measure", *short), "silent")
    assert (card.folder / "rir.wav").read_bytes() == before


ALSA_CARD = """
pcm.wired { type jack playback_ports { 0 room:speaker_1 1 room:speaker_2 } capture_ports { 0 room:out_1 1 room:out_3 } }
pcm.interface { type plug slave.pcm "wired" }
"""


@pytest.mark.slow
@pytest.mark.skipif(
    not any(Path("/usr/lib").glob("*/alsa-lib/libasound_module_pcm_jack.so")), reason="needs libasound2-plugins"
)
def test_an_alsa_device_cabled_as_in_the_manual_gives_the_room_and_not_the_loopback(card):
    """Its second input is the loopback, and on its second output is a loudspeaker that must stay silent."""
    with (card.folder / "asound.conf").open("a") as configuration:
        configuration.write(ALSA_CARD)
    assert "interface (ALSA)" in succeeded(command("devices", env=card.environment)).stdout
    succeeded(card.run("live", "-o", "run", "--device", "interface (ALSA)", "--duration", 4))
    run, truth = open_run(card.folder / "run"), room.rir(0, 48000, round(room.LENGTH_S * 48000))
    best = np.abs(np.fft.rfft(run.rirs[run.echo_reduction_db[:, 0].argmax(), 0], 1600))
    assert misalignment_db(best[5:650], np.abs(np.fft.rfft(truth, 4800))[5:650]) < -20


@pytest.mark.slow
def test_a_second_take_keeps_the_first_and_a_route_that_never_starts_is_named(card):
    succeeded(card.run("live", "-o", "run", "--duration", 0.5))
    first = (card.folder / "run/mic.wav").read_bytes()
    with card.live(
        "--force", "--duration", 0.5, "--start", 0, 0, 0, "--end", 1, 0, 0, "--travel-time", 2, "--start-after", "key"
    ) as process:
        assert process.wait(120) == 0
        assert "never started" in process.stderr.read()
    assert (card.folder / "run/earlier-1/mic.wav").read_bytes() == first


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_cleanly(card, number):
    with card.live() as process:
        wait_for_estimates(card, process, 1)
        process.send_signal(number)
        assert process.wait(30) == 0
    run = open_run(card.folder / "run")
    assert run.info["complete"]
    assert run.info["duration_s"] == pytest.approx(soundfile.info(run.folder / "mic.wav").duration, abs=1e-3)


@pytest.mark.slow
def test_after_a_kill_at_most_a_second_is_missing(card):
    with card.live("--taps", 320) as process:
        wait_for_estimates(card, process, 3)
        process.kill()
    run = open_run(card.folder / "run")
    rate, mic = wavfile.read(run.folder / "mic.wav")
    assert run.times_s[-1] > len(mic) / rate - 1
    assert run.echo_reduction_db[-1, 0] > 15  # it settles at 20, and where the kill falls is chance
    assert not run.info["complete"]


@pytest.mark.slow
def test_a_server_that_goes_away_ends_the_command(card):
    with card.live() as process:
        wait_for_estimates(card, process, 1)
        card.server.kill()
        assert process.wait(30) == 1
        assert "was lost" in process.stderr.read()
    assert "was lost" in open_run(card.folder / "run").info["error"]


@pytest.mark.slow
def test_an_error_in_a_worker_ends_the_command(card):
    with card.live("--start-rir", ROOT / "tests/files/format1/end.wav") as process:
        wait_until((card.folder / "run/mic.wav").exists, process)
        (card.folder / "run").rename(card.folder / "moved")  # the tracker can no longer save run.json
        card.tell("latency 3000")
        assert process.wait(30) == 1
        assert "run.json" in process.stderr.read().splitlines()[-1]


@pytest.mark.slow
def test_a_stall_is_logged_and_a_jump_in_latency_is_found_again(card):
    with card.live() as process:
        wait_for_estimates(card, process, 1.5)
        process.send_signal(signal.SIGSTOP)
        stalled_s = soundfile.info(card.folder / "run/mic.wav").duration
        time.sleep(0.2)
        card.tell("latency 3000")
        process.send_signal(signal.SIGCONT)
        wait_for_estimates(card, process, stalled_s + 3)
        process.terminate()
        assert process.wait(60) == 0
    run = open_run(card.folder / "run")
    assert any(stalled_s - 1 < each["time_s"] < stalled_s + 1 for each in run.info["dropouts"])
    assert "jump" in [each["cause"] for each in run.info["delay_changes"]]
    assert direct_sound(run) in (pytest.approx((3000 + trip) / 3 + 42, abs=2) for trip in (256, 512))


HOLDING_THE_INTERPRETER = """
import ctypes, time, streamrir

with streamrir.LiveRig("held", device="room", mic_channels=[3], delay=0, taps=64) as rig:
    while rig.status.time_s < 0.5:
        time.sleep(0.05)
    before = rig._card.frames
    ctypes.PyDLL(None).sleep(2)  # keeps the interpreter's lock
    print(rig._card.frames - before, before)
    while rig.status.time_s < 4:
        time.sleep(0.05)
"""


@pytest.mark.slow
def test_python_cannot_hold_the_callback_up(card):
    done = succeeded(python("-c", HOLDING_THE_INTERPRETER, cwd=card.folder, env=card.environment))
    frames, first = map(int, done.stdout.split())
    assert frames > 20 * 256
    feed, loopback = (soundfile.read(card.folder / "held" / name)[0] for name in ("feed.wav", "mic.wav"))
    held = slice(first, first + frames)
    assert feed[held].std() > 0.04
    assert max(np.mean(delayed(feed, trip)[held] == loopback[held]) for trip in (256, 512)) > 0.4


BUSY_TRACKER = """
import threading, time, streamrir

route, busy = streamrir.Route.from_positions([0, 1], [[0, 0, 0], [1, 0, 0]]), threading.Event()
with streamrir.LiveRig("busy", device="room", route=route, start_after_s=None) as rig:
    rig._worker.later(busy.wait)
    rig.start_route()
    pressed_s = rig._card.frames / 48000
    while rig.status.time_s < pressed_s + 1:
        time.sleep(0.05)
    busy.set()
print(streamrir.open_run("busy").info["settings"]["start_after_s"] - pressed_s)
"""


@pytest.mark.slow
def test_the_route_starts_when_it_is_told_to_even_if_the_tracker_is_busy(card):
    assert float(succeeded(python("-c", BUSY_TRACKER, cwd=card.folder, env=card.environment)).stdout) < 0.001


SWITCHING = """
import sys, streamrir

with streamrir.LiveRig("switching", device="room"):
    print(sys.getswitchinterval())
print(sys.getswitchinterval())
"""


def test_threads_switch_quickly_while_a_rig_runs_and_only_then(card):
    during_s, after_s = succeeded(python("-c", SWITCHING, cwd=card.folder, env=card.environment)).stdout.split()
    assert float(during_s) < 1e-4 and float(after_s) == 0.005


STALLED_RECORDER = """
import contextlib, time
from streamrir.live import devices, duplex, sources

duplex.RING_S = 0.3
with contextlib.closing(duplex.Duplex(devices.Wiring("room", None, [3], [1]))) as card:
    card.start(sources.generator("white", 48000, 1))
    while card._stream.actions:
        time.sleep(0.05)
    print(len(card.exchange()[1]), flush=True)
    card.exchange()
"""


@pytest.mark.slow
def test_a_recorder_that_stalls_too_long_gets_what_was_kept_and_then_an_error(card):
    done = python("-c", STALLED_RECORDER, env=card.environment)
    assert int(done.stdout) == 2**14
    assert "held up" in done.stderr.splitlines()[-1]


@pytest.mark.slow
def test_the_route_starts_on_enter(card):
    soundfile.write(card.folder / "start.wav", room.rir(0, 16000, 400), 16000, "FLOAT")
    soundfile.write(card.folder / "end.wav", room.rir(1, 16000, 400), 16000, "FLOAT")
    flags = ["--start-rir", "start.wav", "--end-rir", "end.wav", "--travel-time", 2]
    with card.live(*flags, "--start-after", "key", "--duration", 4) as process:
        wait_for_estimates(card, process, 1)
        print(file=process.stdin, flush=True)
        assert process.wait(60) == 0
    run = open_run(card.folder / "run")
    start_s = run.info["settings"]["start_after_s"]
    assert run.info["route"]["times_s"] == [start_s, start_s + 2]
    assert start_s > 1
    again = ["replay", "run/feed.wav", "run/mic.wav", "-o", "again"]
    succeeded(command(*again, cwd=card.folder))
    np.testing.assert_array_equal(open_run(card.folder / "again").rirs, run.rirs)


@pytest.mark.slow
def test_the_feed_can_be_a_file_or_an_input(card):
    soundfile.write(card.folder / "song.flac", white_noise(66150), 44100)
    succeeded(card.run("live", "-o", "file", "--feed", "song.flac"))
    card.tell("play 0.1")
    succeeded(card.run("live", "-o", "input", "--feed-channel", 3, "--duration", 2))
    for name, trips in (("file", (256, 512)), ("input", (0,))):
        run = open_run(card.folder / name)
        assert run.info["duration_s"] == pytest.approx(2, abs=0.01)
        assert np.median(run.echo_reduction_db) > 18
        assert direct_sound(run) in (pytest.approx(trip / 3 + 42, abs=2) for trip in trips)


@pytest.mark.slow
def test_the_native_rate_is_the_devices(card):
    succeeded(card.run("live", "-o", "run", "--samplerate", "native", "--length", 0.01, "--duration", 1))
    run = open_run(card.folder / "run")
    assert (run.samplerate, run.rirs.shape[2]) == (48000, 480)


@pytest.mark.slow
def test_the_live_apps(card):
    where = {"cwd": card.folder, "env": card.environment}
    card.tell("move 0.5")
    printed = succeeded(python(ROOT / "apps/live_rig.py", "run", "--device", "room", "--seconds", 3, **where)).stdout
    assert max(map(float, re.findall(r"receding at (\S+) m/s", printed))) > 0.1
    card.tell("at 0")
    flags = ["--device", "room", "--seconds", 1, "--delay", 256]
    assert re.search(
        "Loudest tap: (126|382),", succeeded(python(ROOT / "apps/own_callback.py", *flags, **where)).stdout
    )


@pytest.mark.slow
def test_the_duplex_call(card):
    soundfile.write(card.folder / "far.wav", babble(8 * 48000, 48000), 48000)
    for sent in ("first.wav", "second.wav"):
        line = ROOT / "apps/duplex_call.py", "far.wav", sent, "--device", "room", "--state", "state.npz"
        assert succeeded(python(*line, cwd=card.folder, env=card.environment)).stdout.startswith("Locked")
        levels = soundfile.read(card.folder / sent)[0][: 8 * 48000].reshape(16, -1).std(axis=1)
        # The echo has about 5e-3. On a busy machine callbacks slip, and each slip costs a moment.
        assert np.sort(levels)[3] < 3e-4
    assert np.load(card.folder / "state.npz")["echo_path"].any()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Xvfb"), reason="needs Xvfb")
def test_the_live_plot_shows_the_rir(card):
    pytest.importorskip("tkinter")
    reader, writer = os.pipe()
    line = ["Xvfb", "-displayfd", str(writer), "-nolisten", "tcp", "-screen", "0", "1000x700x24", "-fbdir", card.folder]
    with subprocess.Popen(line, pass_fds=[writer], stderr=subprocess.DEVNULL) as display, os.fdopen(reader) as number:
        os.close(writer)
        try:
            card.environment["DISPLAY"] = f":{number.readline().strip()}"

            def shows_a_bright_track():
                screen = (card.folder / "Xvfb_screen0").read_bytes()
                (header_bytes,) = struct.unpack_from(">I", screen)
                blue, _, red, _ = (
                    np.frombuffer(screen[header_bytes:][-4 * 1000 * 700 :], np.uint8).reshape(700, 1000, 4).T
                )
                return ((red > 200) & (blue < 180))[:750].any(axis=1).sum() > 200  # columns left of the colour bar

            (card.folder / "signal.py").write_text("open('was-run', 'w')")
            with card.live("--plot") as process:
                wait_until(shows_a_bright_track, process)
                process.terminate()
                assert process.wait(30) == 0
            assert not (card.folder / "was-run").exists()
        finally:
            display.terminate()


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--signal", "sweep", "--period", 0.2, "--method", "smooth"]])
def test_two_loudspeakers_are_measured_and_told_apart(card, flags):
    both = ["--loudspeaker-channel", "1,2"]
    truths = [room.rir(0, 48000, round(room.LENGTH_S * 48000), loudspeaker=each) for each in range(2)]
    card.tell("latency 300")
    succeeded(card.run("measure", "-o", "at.wav", *both, "--loopback-channel", 3, "--duration", 0.5, "--length", 0.1))
    for measured, truth in zip(soundfile.read(card.folder / "at.wav")[0].T, truths, strict=True):
        assert band_error_db(measured.copy(), 48000, truth, 48000, 20000) < -35

    succeeded(card.run("live", "-o", "run", *both, "--duration", 3, *flags))
    run = open_run(card.folder / "run")
    assert (run.rirs.shape[1:], warnings_but_for_speed(run)) == ((1, 2, 512), [])
    for rir, truth in zip(run.rirs[-9, 0].astype(float), truths, strict=True):
        # JACK's own round trip is one period or two.
        lags = [300 + periods * 256 - 3 * int(run.delays_samples[-9]) for periods in (1, 2)]
        errors = [band_error_db(rir, 16000, delayed(np.pad(truth, (0, 500)), lag), 48000, 6500) for lag in lags]
        assert min(errors) < -25
    again = ["--method", "smooth", "--lag", 0.4] if flags else []
    succeeded(command("replay", "run/feed.wav", "run/mic.wav", "-o", "again", *again, cwd=card.folder))
    np.testing.assert_array_equal(open_run(card.folder / "again").rirs, run.rirs)


@pytest.mark.slow
def test_the_same_signal_on_two_outputs_is_one_loudspeaker_and_a_stereo_file_is_two(card):
    succeeded(card.run("live", "-o", "same", "--output-channel", "1,2", "--duration", 1.5))
    same = open_run(card.folder / "same")
    soundfile.write(card.folder / "stereo.wav", white_noise(96000).reshape(-1, 2), 48000)
    succeeded(card.run("live", "-o", "stereo", "--feed", "stereo.wav"))
    stereo = open_run(card.folder / "stereo")
    assert (same.loudspeakers, stereo.loudspeakers) == (1, 2)
    joint, apart = (
        np.abs(np.fft.rfft(each, 1600)[5:650]) for each in (same.rirs[-9, 0], stereo.rirs[55, 0].sum(axis=0))
    )
    assert misalignment_db(joint, apart) < -20
