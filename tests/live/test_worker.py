import sys
import threading
import tracemalloc
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

from streamrir import open_run
from streamrir.dsp.signals import Channels
from streamrir.frontend.plan import Plan
from streamrir.live.worker import BACKLOG_S, SWITCH_INTERVAL_S, Worker, quick_switching
from streamrir.runs.session import Session
from streamrir.settings import Settings
from streamrir.simulation import white_noise
from tests.echoes import echo_of, filtered
from tests.scenes import RATE, delayed
from tests.troubles import flawed


def test_a_tracker_that_falls_behind_skips_audio_and_says_what_to_lower(tmp_path):
    session = Session(tmp_path, Plan.for_run(Settings(taps=128), None, 0, delay=0), Channels(1), (RATE, RATE), {})
    worker = Worker(session, RATE, Channels(1))
    feed = np.float32(white_noise(RATE))[:, None]
    mic = delayed(feed[:, 0], 50)[:, None]
    tracemalloc.start()
    for _ in range(40):  # nothing is tracking yet
        worker.put(feed, mic)
    held_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held_bytes < (BACKLOG_S + 2) * RATE * 8

    thread = threading.Thread(target=worker.run)
    thread.start()
    worker.end()
    thread.join()
    session.close()
    run = open_run(tmp_path)
    assert not run.info["complete"]
    assert any("Lower --taps" in each for each in run.warnings)
    assert run.info["skipped"] == [{"time_s": 6.0, "duration_s": 34.0}]
    assert run.info["duration_s"] == pytest.approx(40)


@pytest.mark.parametrize(
    ("settings", "load", "own_load", "remedy"),
    [
        (Settings(48000, 1536, "smooth", lag_s=0.4), 1.5, 1.5, "--samplerate 16000 --length 0.032 it should need 70%"),
        (Settings(method="smooth", lag_s=0.2), 1.1, 1.0, "With --lag 0.4 it"),
        (Settings(method="smooth", lag_s=0.4), 1.3, 1.3, "With --method adaptive it"),
        (Settings(), 9, 9, "fewer channels"),
        (Settings(), 3, 0.2, "only 20%, so stop other busy threads"),
        (Settings(), 0.9, 0.9, None),
    ],
)
def test_a_slow_machine_is_told_what_would_do(tmp_path, monkeypatch, settings, load, own_load, remedy):
    session = Session(tmp_path, Plan.for_run(settings, None, 0, delay=0), Channels(1), (RATE, RATE), {})
    worker, clock, piece = Worker(session, RATE, Channels(1)), [0.0], np.zeros((RATE // 10, 1), np.float32)

    def push(feed, mic):
        """The card goes on meanwhile."""
        clock.append(clock[-1] + load / 10)
        for _ in range(int(10 * clock[-1] + 1e-6) - int(10 * clock[-2] + 1e-6)):
            worker.put(piece, piece)
        if clock[-1] > 7:
            worker.end(abandon=True)

    monkeypatch.setattr(session, "push", push)
    clocks = SimpleNamespace(perf_counter=lambda: clock[-1], thread_time=lambda: clock[-1] * own_load / load)
    monkeypatch.setattr("streamrir.live.worker.time", clocks)
    for _ in range(20 if load < 1 else 1):  # a backlog that it works off is no cause
        worker.put(piece, piece)
    worker.run()
    session.close()
    told = [each for each in session.info["warnings"] if "cannot keep up" in each]
    assert [f"needs {load:.0%}" in each and remedy in each for each in told] == [True] * bool(remedy)
    assert any("busy" in each for each in told) == (own_load < load / 2)


@pytest.mark.parametrize("own_s", [0.005, 0.00002])
def test_the_programs_switch_interval_comes_back_after_the_last_run(own_s):
    usual_s = sys.getswitchinterval()
    sys.setswitchinterval(own_s)
    with ExitStack() as first, ExitStack() as second:
        second.callback(sys.setswitchinterval, usual_s)
        first.enter_context(quick_switching())
        with quick_switching():
            first.close()
            assert sys.getswitchinterval() == pytest.approx(min(own_s, SWITCH_INTERVAL_S), abs=3e-6)
        assert sys.getswitchinterval() == pytest.approx(own_s, abs=3e-6)


def test_drift_is_warned_of_while_the_run_goes_on(tmp_path):
    session = Session(tmp_path, Plan.for_run(Settings(taps=128), None, 0, delay=None), Channels(1), (RATE, RATE), {})
    feed = filtered(white_noise(8 * RATE), 7000, "low", 8)
    for piece in np.array_split(np.c_[feed, flawed(echo_of(feed), "clock=60", rate=RATE)[: len(feed)]], 500):
        session.push(np.float32(piece[:, :1]), np.float32(piece[:, 1:]))
    (warning,) = session.info["warnings"]
    session.close()
    assert "60.0 ppm fast" in warning
