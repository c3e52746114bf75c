"""Several loudspeakers in files: finding their delay, the run folder, exports and pictures."""

import json

import numpy as np
import pytest
import sofar
import soundfile
from matplotlib.image import imread
from scipy.io import loadmat

from streamrir import Route, misalignment_db, open_run, read_route, replay
from streamrir.plots.run import plot_run
from streamrir.results.exports import Form, export
from streamrir.simulation import white_noise
from tests.echoes import echo_of, hiss, room_rir
from tests.scenes import RATE, ROOT, assert_refused, command, delayed, ensemble, succeeded, write_pair


def heard_at(feed, lags, gains=(1, 1)):
    parts = zip(feed.T, lags, gains, strict=True)
    return sum(gain * echo_of(own, room_rir(0.05, lag), lag) for own, lag, gain in parts) + hiss(len(feed))


def direct_lags(run, snapshot):
    return (run.delays_samples[snapshot] + np.abs(run.rirs[snapshot, 0]).argmax(axis=1)).tolist()


@pytest.mark.parametrize(("lags", "gains"), [((3000, 3380), (1, 1)), ((3350, 3000), (1, 0.2)), ((3000, 3002), (1, -1))])
def test_all_direct_sounds_stay_within_the_taps(tmp_path, lags, gains):
    feed = white_noise(4 * RATE).reshape(-1, 2)
    run = replay(*write_pair(tmp_path, feed, heard_at(feed, lags, gains)), tmp_path / "run")
    assert direct_lags(run, -1) == list(lags)
    assert (len(run.info["delay_changes"]), run.warnings) == (1, [])


@pytest.mark.parametrize("silent", [slice(3 * RATE), slice(2 * RATE, None)], ids=["starts late", "stops"])
def test_the_nearer_loudspeaker_may_be_silent_for_long(tmp_path, silent):
    feed = white_noise(12 * RATE).reshape(-1, 2)
    feed[silent, 0] = 0
    run = replay(*write_pair(tmp_path, feed, heard_at(feed, (3000, 3250))), tmp_path / "run")
    assert direct_lags(run, -1) == [3000, 3250]
    assert run.warnings == []


@pytest.mark.slow
def test_a_jump_moves_them_all_and_too_few_taps_are_named(tmp_path):
    feed = white_noise(8 * RATE).reshape(-1, 2)
    mic = heard_at(feed, (3000, 3300))
    pair = write_pair(tmp_path, feed, np.r_[mic[: 2 * RATE], delayed(mic, 700)[2 * RATE :]])
    assert direct_lags(replay(*pair, tmp_path / "run"), -1) == [3700, 4000]
    assert any("furthest loudspeaker" in each for each in replay(*pair, tmp_path / "short", taps=256).warnings)


def test_which_channels_are_loudspeakers(tmp_path):
    feed = white_noise(RATE).reshape(-1, 2)
    mic = heard_at(feed, (100, 120))
    pair = write_pair(tmp_path, np.column_stack([feed[:, 0], 0 * mic, feed[:, 0], feed[:, 1]]), mic)
    run = replay(*pair, tmp_path / "all", delay=50, taps=128)
    assert (run.info["source"]["feed_channel"], direct_lags(run, -1)) == ([1, 4], [100, 120])
    assert "channels 1, 4" in run.info["notes"][0]
    assert direct_lags(replay(*pair, tmp_path / "chosen", delay=50, taps=128, feed_channel=[4, 3]), -1) == [120, 100]
    one = replay(*pair, tmp_path / "one", delay=50, taps=128, feed_channel=4)
    assert (one.rirs.shape[1:], one.info["format_version"], one.info["source"]["feed_channel"]) == ((1, 128), 1, 4)

    soundfile.write(both := tmp_path / "both.wav", np.column_stack([mic, feed]), RATE, "FLOAT")
    assert direct_lags(replay(both, both, tmp_path / "both", delay=50, taps=128, mic_channels=[1]), -1) == [100, 120]
    for options, words in (({"method": "paper"}, "one loudspeaker"), ({"feed_channel": [1, 1]}, "twice")):
        with pytest.raises(ValueError, match=words):
            replay(*pair, tmp_path / "none", **options)
    with pytest.raises(ValueError, match="9 different channels"):
        replay(*write_pair(tmp_path, white_noise(900).reshape(-1, 9), mic), tmp_path / "none")
    assert not (tmp_path / "none").exists()


def test_a_route_is_fitted_and_exports_keep_every_axis(tmp_path):
    scene = ensemble(2)
    mics = np.column_stack([delayed(scene.mic, 900), -0.5 * delayed(scene.mic, 900)])
    ends = [np.stack([scene.rirs(at).T, -0.5 * scene.rirs(at).T], axis=1) for at in (0, -1)]
    route = Route.from_rirs(ends, [0, 2], RATE, positions_m=scene.path[[0, -1]])
    run = replay(
        *write_pair(tmp_path, scene.feed, mics), tmp_path / "run", route=route, taps=320, start_after_s=900 / RATE
    )
    assert (run.info["format_version"], run.info["loudspeakers"], run.warnings) == (2, 2, [])
    times_s = np.array([0.5, 1.0, 1.5])
    rirs = np.array([run.rir_at(time_s) for time_s in times_s])
    assert run.delay_at(1.0) == 900
    assert misalignment_db(rirs[1], np.multiply.outer([1, -0.5], scene.rirs(RATE - 900))).max() < -20

    for name in ("all.sofa", "all.mat", "each.wav"):
        export(run, tmp_path / name, times_s, Form())
    sofa = sofar.read_sofa(tmp_path / "all.sofa", verify=True)
    assert (sofa.GLOBAL_SOFAConventions, sofa.get_dimension("E")) == ("GeneralFIR-E", 2)
    np.testing.assert_array_equal(sofa.Data_IR, rirs.transpose(0, 1, 3, 2))
    np.testing.assert_array_equal(sofa.Data_Delay, np.full((3, 2, 2), 900))
    np.testing.assert_array_equal(loadmat(tmp_path / "all.mat")["rirs"], rirs)
    np.testing.assert_allclose(read_route(tmp_path / "each.csv").rirs.reshape(rirs.shape), rirs)
    plot_run(run, tmp_path / "all.png", mic=2)
    plot_run(run, tmp_path / "one.png", loudspeaker=2)
    assert len(imread(tmp_path / "all.png")) > len(imread(tmp_path / "one.png"))
    with pytest.raises(ValueError, match="no loudspeaker 3"):
        plot_run(run, tmp_path / "none.png", loudspeaker=3)


@pytest.mark.slow
def test_simulate_replay_and_cancel_from_the_command_line(tmp_path):
    def run(line):
        return command(*line.split(), cwd=tmp_path)

    succeeded(run("simulate -o s --extra-source 3.4,4.4,1.5 --end 1.96 3.05 0.85 --speed 0.12 --signal pink --snr 50"))
    assert (
        "2 loudspeakers, 1 microphone"
        in succeeded(run("replay s/feed.wav s/mic.wav -o r --route s/route.csv --delay 0")).stdout
    )
    truth, found = np.load(tmp_path / "s/truth.npz"), open_run(tmp_path / "r")
    assert misalignment_db(found.rirs[100, 0, :, : truth["rirs"].shape[2]], truth["rirs"][100]).max() < -18
    succeeded(run("cancel s/feed.wav s/mic.wav -o clean.wav --feed-channel 1,2"))
    mic, clean = (soundfile.read(tmp_path / name)[0][RATE:] for name in ("s/mic.wav", "clean.wav"))
    assert clean.std() < 0.1 * mic.std()
    assert_refused(run("simulate -o t --feed s/feed.wav"), "--extra-source")


def test_format_2_keeps_opening():
    run = open_run(folder := ROOT / "tests/files/format2/run")
    assert json.loads((folder / "run.json").read_text())["format_version"] == 2
    assert (run.rirs.shape[1:], run.loudspeakers) == ((1, 2, 16), 2)
    np.testing.assert_allclose(run.rir_at(0.2)[0, [0, 1], [3, 9]], [1, -0.5], atol=0.01)
