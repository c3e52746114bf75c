"""How fast the microphone is moving right now, by multiple-model adaptive estimation (Magill 1965) on a grid of speeds.

Each candidate's `likelihood` for the coming stage is added to its recent past, and the most probable speed is taken.
A bank of filters would cost too much, so all candidates start from the one filter's state, and in a few bands only.
"""

from collections.abc import Callable

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.methods.fixed_lag.likelihood import Candidates
from streamrir.methods.subband import prior
from streamrir.methods.subband.filter_bank import FilterBank

SLOWEST_M_S, FASTEST_M_S, GRID_RATIO = 0.002, 3.0, 1.05
FIRST_M_S = 0.2  # before anything is known
NEAR_STEPS = (-14, -7, -3, -1, 1, 3, 7, 14)  # of the grid, tried on each side of the last speed
FAR_M_S = (0.0, 0.01, 0.03, 0.07, 0.14, 0.28, 0.56)  # tried too, for a start or a stop
TRIED_BANDS = 32
OUTLIER_COST = 5.0  # log-likelihood that a band must gain before it is put down to a talker
CHANGE_COST = 3.0  # log-likelihood for a change as large as the speed, ...
CHANGE_SCALE_M_S = 0.03  # ... plus this
# A band's empty edges make too low a speed look likely, and that does more harm than too high a one. This much
# log-likelihood is added for each factor of e, as far as the bands can tell the speeds apart. It was fitted.
BIAS = 34.0
FORGETTING = 0.8  # a stage
MOST_AGAINST = 50.0  # log-likelihood that the past may hold against a speed, so that a start or a stop is seen at once
# Log-likelihood in favour of the speed that known positions give. They may be late, or in the wrong units.
EXPECTED_BONUS, EXPECTED_MARGIN = 40.0, 1.1


class SpeedEstimator:
    def __init__(self, bank: FilterBank, samples: int, top_m_s: float | None) -> None:
        """Stages are `samples` band samples long. No speed above `top_m_s` is tried."""
        self._bank = bank
        self._samples = samples
        top_m_s = FASTEST_M_S if top_m_s is None else top_m_s
        steps = int(np.log(max(top_m_s / SLOWEST_M_S, 1)) / np.log(GRID_RATIO))
        self._grid = np.unique([0, *top_m_s / GRID_RATIO ** np.arange(steps + 1)])
        self._past = np.zeros(len(self._grid))  # log-likelihoods
        self._far = self._nearest(np.array(FAR_M_S))
        self.take_as_given(FIRST_M_S)
        # Speech is mostly in the low bands, and slow motion shows only in the high ones.
        places = 2 + (0.9 * bank.bands - 3) * np.linspace(0, 1, TRIED_BANDS) ** 1.5
        self._bands = np.unique(np.round(places).astype(np.int64))
        self._samplings: dict[int, prior.Sampling] = {}

    @property
    def speed_m_s(self) -> float:
        return float(self._grid[self._index])

    def take_as_given(self, speed_m_s: float) -> None:
        self._index = int(self._nearest(np.array([speed_m_s]))[0])

    def choose(self, log_likelihoods: Callable[[Candidates], Array], expected_m_s: float | None) -> None:
        expected = self._nearest(EXPECTED_MARGIN * np.array([] if expected_m_s is None else [expected_m_s]))
        others = np.concatenate([np.add(self._index, NEAR_STEPS), self._far, expected]).clip(0, len(self._grid) - 1)
        numbers = np.array([self._index, *sorted(set(others.tolist()) - {self._index})])
        speeds = self._grid[numbers]
        on_start, _, among = zip(*map(self._sampling, numbers.tolist()), strict=True)
        by_band = log_likelihoods(Candidates(self._bands, np.array(on_start), np.array(among)))

        totals = np.logaddexp(by_band[:-1], by_band[-1] - OUTLIER_COST).sum(axis=1)
        totals += BIAS * np.minimum(by_band[:-1].std(axis=0), 1).mean() * np.log(speeds + CHANGE_SCALE_M_S)
        totals = self._with_past(numbers, totals)
        totals -= CHANGE_COST * np.abs(speeds - speeds[0]) / (speeds[0] + CHANGE_SCALE_M_S)
        totals += EXPECTED_BONUS * (numbers[:, None] == expected).any(axis=1)
        self._index = int(numbers[totals.argmax()])

    def _with_past(self, numbers: Array, totals: Array) -> Array:
        """One stage says little where the taps are many, so the stages are added up, for every speed of the grid."""
        rising = np.argsort(numbers)
        places = np.log(self._grid + CHANGE_SCALE_M_S)
        newest = np.interp(places, places[numbers[rising]], totals[rising], right=totals.min() - MOST_AGAINST)
        self._past = FORGETTING * np.maximum(self._past - self._past.max(), -MOST_AGAINST) + newest
        return self._past[numbers]

    def _nearest(self, speeds_m_s: Array) -> Array:
        return np.abs(self._grid - speeds_m_s[:, None]).argmin(axis=1)

    def _sampling(self, number: int) -> prior.Sampling:
        if number not in self._samplings:
            rates = prior.phases(self._bank.top_hz[self._bands], self._grid[number] * self._bank.step_s)
            moments = np.arange(self._samples)
            self._samplings[number] = prior.sampling(rates, moments, moments, self._samples)
        return self._samplings[number]
