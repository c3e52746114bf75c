import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from streamrir import RIRStream, Route, misalignment_db, paper
from streamrir.methods.paper.literal import literal_filter
from streamrir.simulation import Room, straight_path, white_noise
from tests.scenes import RATE, moving, record

NOISES = {"process_noise": 1e-4, "measurement_noise": 1e-2, "initial_covariance": 0.1}


def test_the_literal_filter_matches_filterpy():
    random = np.random.default_rng(0)
    feed, mic, initial = random.standard_normal(90), random.standard_normal(90), random.standard_normal(6)
    oracle = KalmanFilter(dim_x=6, dim_z=1)
    oracle.x, oracle.F = initial[:, None].copy(), np.eye(6) + 0.05 * random.standard_normal((6, 6))
    oracle.P, oracle.Q, oracle.R = 0.1 * np.eye(6), 1e-4 * np.eye(6), np.array([[1e-2]])
    steps = list(literal_filter(feed, mic, initial, oracle.F, omega=3, **NOISES))
    assert [sample for sample, _ in steps] == list(range(3, 90, 3))
    for sample, estimate in steps:
        oracle.predict()
        oracle.update(mic[sample], H=np.array([[feed[sample - n] if n <= sample else 0 for n in range(6)]]))
        np.testing.assert_allclose(estimate, oracle.x[:, 0], atol=1e-9)


@pytest.mark.parametrize("omega", [1, 3, 32, 100])
def test_without_motion_the_block_form_is_the_literal_filter(omega):
    feed, mic = np.random.default_rng(1).standard_normal((2, 2000))
    initial = np.linspace(1, 0, 48)
    literal = dict(literal_filter(feed, mic, initial, np.eye(48), omega=omega, **NOISES)) | {0: initial}
    stream = RIRStream(RATE, 48, Route.from_rirs([initial], [0], RATE), omega, method="paper", **NOISES)
    reader = stream.estimates.reader()
    residual = np.r_[stream.process(feed, mic), stream.flush()][stream.latency :]
    for estimate in reader.read():
        assert misalignment_db(estimate.rir[0], literal[estimate.sample // omega * omega]) < -65
    before = [mic[k] - literal[(k - 1) // omega * omega] @ feed[k : k - 48 : -1] for k in range(48, 2000)]
    assert misalignment_db(residual[48:], before) < -60


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["KF-A", "KF-A_dtw"])
@pytest.mark.parametrize("omega", [1, 2, 8, 32])
@pytest.mark.filterwarnings("ignore:The intervals")
def test_with_motion_the_block_form_is_within_a_decibel(algorithm, omega):
    # A small room keeps the taps few enough for the literal filter.
    room = Room((1.9, 2.2, 1.7), (0.5, 0.8, 0.6))
    scene = record(straight_path((1.0, 1.2, 0.9), (1.1, 1.3, 0.75)), room, taps=128, snr_db=200)
    arrivals = [room.arrivals(scene.path[at])[0] for at in (0, -1)]

    def error_db(literal):
        options = {"arrivals_s": arrivals, "omega": omega, "literal": literal}
        return scene.errors(
            *paper.track(algorithm, scene.feed, scene.mic, scene.rir(0), scene.rir(-1), **options)
        ).mean()

    assert error_db(False) == pytest.approx(error_db(True), abs=1)


@pytest.mark.filterwarnings("ignore:The intervals")
def test_the_four_algorithms_rank_as_in_the_paper():
    scene = moving(2.94, snr_db=200)
    arrivals = [scene.room.arrivals(scene.path[at])[0] for at in (0, -1)]
    interpolated, plain, analytical, warped = (
        scene.errors(*paper.track(name, scene.feed, scene.mic, scene.rir(0), scene.rir(-1), arrivals_s=arrivals)).mean()
        for name in paper.ALGORITHMS
    )
    assert max(analytical, warped) < plain - 9 < interpolated - 17


def test_past_the_routes_end_the_microphone_is_at_rest():
    path = straight_path()[:8000]
    scene = record(np.r_[path, np.tile(path[-1], (8000, 1))], snr_db=200)
    errors, stream = scene.track(Route.from_rirs([scene.rir(0), scene.rir(-1)], [0, 0.5], RATE), method="paper")
    assert errors[-1] < -60
    assert not stream.estimates.latest().delay_rate.any()


def test_a_long_silence_on_a_route_stays_bounded():
    scene = moving()
    route = Route.from_rirs([scene.rir(0), scene.rir(-1)], [0, 8], RATE)
    stream = RIRStream(RATE, 320, route, method="paper", measurement_noise=0)
    stream.process(np.zeros(8 * RATE), white_noise(8 * RATE, 1e-4))
    assert np.linalg.norm(stream.estimates.latest().rir) <= 1.001 * np.linalg.norm(scene.rir(0))
