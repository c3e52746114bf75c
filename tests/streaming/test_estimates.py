import sys
import threading

import numpy as np

from streamrir import Estimate
from streamrir.streaming.estimates import EstimateRing, EstimateWriter


def numbered(number, taps):
    rir = np.full((1, taps), number, np.float32)
    return Estimate(number, 16000, number, rir, rir, rir[:, 0], rir[:, 0])


def test_a_slow_reader_learns_how_many_it_missed():
    writer = EstimateWriter(EstimateRing(16000, 4, capacity=8))
    reader = writer.ring.reader()
    for number in range(20):
        writer.publish(numbered(number, 4))
    assert [each.sample for each in reader.read()] == list(range(12, 20))
    assert (reader.missed, reader.read()) == (12, [])


def test_readers_on_other_threads_never_see_half_an_estimate():
    taps, count = 8192, 6000
    writer, done = EstimateWriter(EstimateRing(16000, taps, capacity=2)), threading.Event()
    readers, seen, torn = [writer.ring.reader() for _ in range(3)], [[], [], []], []

    def read(reader, samples):
        last_round = False
        while not last_round:
            last_round = done.is_set()
            estimates = reader.read()
            samples += [each.sample for each in estimates]
            for each in filter(None, [*estimates, writer.ring.latest()]):
                if not (each.rir == each.sample).all() or not (each.delay_rate == each.uncertainty_db).all():
                    torn.append(each.sample)

    threads = [threading.Thread(target=read, args=pair) for pair in zip(readers, seen, strict=True)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        for thread in threads:
            thread.start()
        for number in range(count):
            writer.publish(numbered(number, taps))
    finally:
        done.set()
        for thread in threads:
            thread.join()
        sys.setswitchinterval(interval)
    assert torn == []
    for reader, samples in zip(readers, seen, strict=True):
        assert samples == sorted(set(samples))
        assert samples[-1] == count - 1
        assert len(samples) + reader.missed == count
