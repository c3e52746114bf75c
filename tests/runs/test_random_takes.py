"""Takes that are drawn at random give the right RIRs, or say that they do not."""

import pytest
from honesty import judged
from random_takes import draw


def assert_honest(take):
    verdict = judged(take)
    assert verdict.faults == [], verdict
    return verdict


@pytest.mark.parametrize("seed", [11, 5, 17, 27, 44])
class TestEveryMethod:
    """The first seed is quick, and runs for each method in `make test`."""

    def test_adaptive(self, seed):
        assert_honest(draw(seed, "adaptive"))

    def test_with_a_lag(self, seed):
        assert_honest(draw(seed, "lag"))

    def test_offline(self, seed):
        assert_honest(draw(seed, "offline"))

    def test_still(self, seed):
        assert_honest(draw(seed, "still"))


@pytest.mark.parametrize(
    ("seed", "words", "most_db"),
    [
        pytest.param(35, "2 loudspeakers", -25, id="each loudspeaker's sweep also fits the other's echo"),
        pytest.param(47, "bang", -60, id="a bang where a long fit takes up most of the noise"),
        pytest.param(19, "talker", -30, id="likewise a talker, who spoils only the bass"),
        pytest.param(1013, "mute", -55, id="a mute in one of many sweeps does not discredit that moment of them all"),
        pytest.param(1000, "jump", -35, id="a jump while the delay of a mic that leads is still being settled"),
        pytest.param(1018, "dropout", -12, id="what a gap takes from one sweep is lost, however quiet the room"),
        pytest.param(1076, "2 loudspeakers", -60, id="half a period early, two loudspeakers' loops fit each other"),
        pytest.param(4223, "jump", -55, id="a jump that brings the direct sound to where a reflection was"),
    ],
)
def test_a_still_take_that_once_failed(seed, words, most_db):
    verdict = assert_honest(draw(seed, "still"))
    assert words in verdict.words
    assert verdict.true_db < most_db


@pytest.mark.parametrize(
    ("seed", "words"),
    [
        pytest.param(2089, "jump", id="a jump moves tap 0 to before all that the lagged bands model"),
        pytest.param(2072, "rumble", id="rumble in the residual must not draw all of a tracker's error to the bass"),
        pytest.param(64, "speech", id="above the band of speech, a fast move fills a tracker's RIR with its own noise"),
        pytest.param(3017, "sweeps", id="with a lag, sweeps test each band seldom and show the speed only roughly"),
        pytest.param(2062, "sweeps", id="repeated sweeps in noise, where the gaps say nothing of the tracker"),
        pytest.param(2038, "speech", id="speech has treble only now and then, and the variance rises in between"),
        pytest.param(4250, "sweeps", id="the click with which the feed ends is no jump"),
    ],
)
def test_a_take_of_a_kind_that_once_failed(seed, words):
    assert words in assert_honest(draw(seed)).words


def test_a_claim_that_is_too_hopeful_is_seen():
    take = draw(11, "still")
    take.colour[:] *= 1.2
    assert "too hopeful" in judged(take).faults
