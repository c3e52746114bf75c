import numpy as np
import pytest

from streamrir import Route
from streamrir.motion.route import at_samplerate, with_rirs
from streamrir.simulation import Room, straight_path


def analytical(samplerate):
    room, ends = Room(order=0, samplerate=samplerate), straight_path()[[0, -1]]
    arrivals_s = np.array([room.arrivals(each)[0] for each in ends])
    return Route.from_arrivals([room.rir(each, 400) for each in ends], arrivals_s, [0, 2], samplerate), arrivals_s[:, 0]


def ends_s(route):
    (reflection,) = (leg := route.legs[0][0]).transition.reflections
    assert not len(leg.warp_path)
    assert leg.transition.steps == 2 * route.samplerate
    return (reflection.start + np.array([0, reflection.shift])) / route.samplerate


@pytest.mark.parametrize(("made_hz", "used_hz"), [(48000, 16000), (16000, 44100)])
def test_a_route_keeps_its_arrivals_at_another_rate(made_hz, used_hz):
    route, arrivals_s = analytical(made_hz)
    np.testing.assert_allclose(ends_s(at_samplerate(route, used_hz)), arrivals_s)


def test_and_when_its_rirs_are_moved():
    route, arrivals_s = analytical(16000)
    moved = with_rirs(route, list(np.roll(route.rirs, 16, axis=2).mT), 16000, [0.001, 0.001])
    np.testing.assert_allclose(ends_s(moved), arrivals_s + 0.001)
