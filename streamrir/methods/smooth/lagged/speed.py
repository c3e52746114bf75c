"""How fast the microphone is moving right now: the speed under which the recent band samples are likeliest."""

import numpy as np

from streamrir.basics.signals import Array
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import Bank

SLOWEST_M_S, FASTEST_M_S, GRID_RATIO = 0.002, 3.0, 1.05
FIRST_M_S = 0.2  # before anything is known
NEAR_STEPS = (-14, -7, -3, -1, 1, 3, 7, 14)  # of the grid, tried on each side of the last speed
FAR_M_S = (0.0, 0.01, 0.03, 0.07, 0.14, 0.28, 0.56)  # tried too, for a start or a stop
PROBES = 32  # bands that are asked
OUTLIER_COST = 5.0  # log-likelihood that a band must gain before it is put down to a talker
TELLING = 1.0  # the spread in log-likelihood at which a probe can
CHANGE_COST, CHANGE_SCALE_M_S = 3.0, 0.03  # log-likelihood for a change as large as the speed, plus this
# A band's empty edges make too low a speed look likely, and that does more harm than too high a one. This much
# log-likelihood is added for each factor of e, as far as the probes can tell the speeds apart.
BIAS = 34.0
EVIDENCE_MEMORY = 0.8  # a stage
MOST_DOUBT = 50.0  # log-likelihood that the past may hold against a speed, so that a start or a stop is seen at once
# Log-likelihood in favour of the speed that known positions give. They may be late, or in the wrong units.
EXPECTED_EVIDENCE, EXPECTED_MARGIN = 40.0, 1.1


class Speedometer:
    def __init__(self, bank: Bank, samples: int, top_m_s: float | None) -> None:
        """Stages are `samples` band samples long. No speed above `top_m_s` is tried."""
        self._bank, self._samples = bank, samples
        top_m_s = FASTEST_M_S if top_m_s is None else top_m_s
        steps = int(np.log(max(top_m_s / SLOWEST_M_S, 1)) / np.log(GRID_RATIO))
        self._grid = np.unique([0, *top_m_s / GRID_RATIO ** np.arange(steps + 1)])
        self._evidence = np.zeros(len(self._grid))
        self._far = self._nearest(np.array(FAR_M_S))
        self._index = int(self._nearest(np.array([FIRST_M_S]))[0])
        # Speech is mostly in the low bands, and slow motion shows only in the high ones.
        self.probes = np.unique(
            np.round(2 + (0.9 * bank.bands - 3) * np.linspace(0, 1, PROBES) ** 1.5).astype(np.int64)
        )
        self._tables: dict[int, prior.Views] = {}

    @property
    def speed_m_s(self) -> float:
        return float(self._grid[self._index])

    def candidates(self, expected_m_s: float | None) -> tuple[Array, Array, Array]:
        """The speeds to try, by their number and the present one first, and a and W of the probes for each."""
        others = np.r_[self._index + np.array(NEAR_STEPS), self._far, self._expected(expected_m_s)].clip(
            0, len(self._grid) - 1
        )
        numbers = np.r_[self._index, np.setdiff1d(others, [self._index])]
        tables = [self._table(int(number)) for number in numbers]
        return numbers, np.array([each.on_start for each in tables]), np.array([each.among for each in tables])

    def choose(self, numbers: Array, likelihoods: Array, expected_m_s: float | None) -> None:
        """Take the log-likelihoods (speeds + 1, probes); the last row is a talker's."""
        totals = np.logaddexp(likelihoods[:-1], likelihoods[-1] - OUTLIER_COST).sum(axis=1)
        speeds = self._grid[numbers]
        totals += (
            BIAS * np.minimum(likelihoods[:-1].std(axis=0) / TELLING, 1).mean() * np.log(speeds + CHANGE_SCALE_M_S)
        )
        # One stage says little where the taps are many, so the stages' evidence is added up, for every speed.
        rising, places = np.argsort(numbers), np.log(self._grid + CHANGE_SCALE_M_S)
        newest = np.interp(places, places[numbers[rising]], totals[rising], right=totals.min() - MOST_DOUBT)
        self._evidence = EVIDENCE_MEMORY * np.maximum(self._evidence - self._evidence.max(), -MOST_DOUBT) + newest
        totals = self._evidence[numbers]
        totals -= CHANGE_COST * np.abs(speeds - speeds[0]) / (speeds[0] + CHANGE_SCALE_M_S)
        totals += EXPECTED_EVIDENCE * (numbers[:, None] == self._expected(expected_m_s)).any(axis=1)
        self._index = int(numbers[totals.argmax()])

    def take_as_given(self, speed_m_s: float) -> None:
        self._index = int(self._nearest(np.array([speed_m_s]))[0])

    def _expected(self, speed_m_s: float | None) -> Array:
        return self._nearest(EXPECTED_MARGIN * np.array([] if speed_m_s is None else [speed_m_s]))

    def _nearest(self, speeds_m_s: Array) -> Array:
        return np.abs(self._grid - speeds_m_s[:, None]).argmin(axis=1)

    def _table(self, number: int) -> prior.Views:
        if number not in self._tables:
            rates = prior.phases(self._bank.top_hz[self.probes], self._grid[number] * self._bank.step_s)
            self._tables[number] = prior.views(rates, np.arange(self._samples), np.arange(self._samples), self._samples)
        return self._tables[number]
