"""The evidence update, by which every estimator learns a variance (MacKay 1992; Tipping 2001).

Where the marginal likelihood of a Gaussian model peaks, the prior variance k of some weights g, and the noise R, are

    k = Σ |ĝ|² / γ        γ = Σ (1 − P / k)        R = |residual|² / (observations − γ)

P is the posterior variance, so γ counts the weights that the data has determined. Both are an energy over its degrees
of freedom, and both are iterated. Each estimator chooses what it sums over: bands, lags or the recent past.
"""

from typing import Any

from streamrir.dsp.signals import TINY


def evidence_update(energy: Any, degrees_of_freedom: Any, prior: Any = 1.0, prior_weight: float = TINY) -> Any:
    """The new variance. The `prior` one counts as `prior_weight` degrees of freedom, so it holds where there are none.

    Given the energy in units of the old variance, this is the factor by which that is to change.
    """
    return (energy + prior_weight * prior) / (degrees_of_freedom + prior_weight)
