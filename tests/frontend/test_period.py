import numpy as np
import pytest

from streamrir.dsp.history import History
from streamrir.frontend.period import find_period, seek_period
from streamrir.simulation import white_noise


def heard(signal):
    history = History(len(signal), 1)
    history.append(signal[:, None])
    return history


@pytest.mark.parametrize("rate", [8000, 44100])
@pytest.mark.parametrize("period_s", [0.03, 0.999, 1.0, 2.001, 4.1])
@pytest.mark.parametrize("level", [1e-9, 1e9])
def test_a_loop_is_found_at_any_length_and_level(rate, period_s, level):
    loop = white_noise(round(period_s * rate), level)
    assert find_period(heard(np.resize(loop, 6 * rate)), rate).samples == pytest.approx(len(loop), abs=0.1)
    assert find_period(heard(white_noise(6 * rate, level)), rate) is None


def test_the_steps_need_only_the_audio_that_was_there_at_the_first():
    history = heard(np.resize(white_noise(3000), 48000))
    steps = seek_period(history, 8000)
    with pytest.raises(StopIteration) as end:
        for _ in range(16):
            next(steps)
            history.append(white_noise(48000)[:, None])
    assert end.value.value.samples == pytest.approx(3000, abs=0.1)
