import numpy as np
import pytest
import rir_generator

from streamrir import misalignment_db
from streamrir.simulation import Room, straight_path, white_noise


@pytest.mark.parametrize(("order", "samplerate"), [(1, 8000), (3, 8000), (2, 16000), (2, 48000)])
def test_rirs_match_rir_generator(order, samplerate):
    room, mic, taps = Room(order=order, reflection=0.8, samplerate=samplerate), (2.5, 4.0, 1.6), samplerate // 10
    expected = rir_generator.generate(
        343, samplerate, mic, room.source_m, room.size_m, [0.8] * 6, nsample=taps, order=order, hp_filter=False
    )
    # Its sinc is as wide as ours only at 8 kHz; elsewhere the two differ just below the Nyquist frequency.
    ours, theirs = (np.fft.rfft(rir)[: int(0.45 * taps)].view(float) for rir in (room.rir(mic, taps), expected[:, 0]))
    assert misalignment_db(ours, theirs) < -50


def test_every_mic_sample_has_its_own_rir():
    room, path = Room(order=2), straight_path(speed_m_s=1.0)
    feed = white_noise(len(path))
    samples = np.arange(700, len(path), 397)
    expected = [room.rir(path[at], 700) @ feed[at : at - 700 : -1] for at in samples]
    assert misalignment_db(room.record(feed, path)[samples], expected) < -70


def test_a_microphone_outside_the_room_is_refused():
    with pytest.raises(ValueError, match="inside the room"):
        Room().rir((9, 1, 1), 64)
