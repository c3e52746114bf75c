"""How every Kalman filter here tunes a weight q of its process noise: by recursive maximum likelihood.

The filter carries the sensitivity ψ = ∂h/∂log q along with its state (Ljung and Söderström 1983). The score of a block
with regressors X and errors e is then

    score = (X ψ)ᴴ S⁻¹ e        log q += step · score / (its standard deviation by chance)

So q rises while the errors point along what a larger q would have added to h, and falls while they oppose it. Noise
and double talk point nowhere in particular. Matching the innovations' size, the usual rule, would take both for motion.
"""

import math
from typing import NamedTuple

from streamrir.dsp.signals import TINY
from streamrir.jit import also_compiled


class ScoreAscent(NamedTuple):
    """q is the fraction of the response's energy that is renewed in a block."""

    initial: float
    least: float
    most: float
    step: float  # in log q, for each standard deviation of the score
    forgetting: float  # of ψ, a block; about as long as a correction lasts


@also_compiled
def ascend(rule: ScoreAscent, weight: float, standard_score: float) -> float:
    return min(max(weight * math.exp(rule.step * standard_score), rule.least), rule.most)


@also_compiled
def standardised(total: float, squares: float) -> float:
    """The standard score, from the sum of the bins' scores and of their squares. Neighbours overlap, and count half."""
    return total / math.sqrt(2 * squares + TINY)
