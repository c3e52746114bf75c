import threading
import tracemalloc

import numpy as np
import pytest

from streamrir import open_run
from streamrir.basics.settings import Settings
from streamrir.basics.signals import Channels
from streamrir.live.worker import BACKLOG_S, Worker
from streamrir.runs.session import Session
from streamrir.simulation import white_noise
from streamrir.streaming.plan import Plan
from tests.scenes import RATE, delayed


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
    assert "Lower --taps" in run.warnings[0]
    assert run.info["skipped"] == [{"time_s": 6.0, "duration_s": 34.0}]
    assert run.info["duration_s"] == pytest.approx(40)
