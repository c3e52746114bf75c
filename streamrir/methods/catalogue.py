"""The methods by name."""

from collections.abc import Callable

from streamrir.basics.settings import Settings
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.interface import Method
from streamrir.methods.paper.blockwise import PaperTracker
from streamrir.methods.smooth.offline.pieces import Smoother
from streamrir.motion.route import Route

Builder = Callable[[Settings, int, Route | None], Method]  # takes the number of microphones too


def builder_for(settings: Settings) -> Builder:
    """Call it before the audio starts, as it may have compiled code to load."""
    if settings.method == "adaptive":
        return AdaptiveTracker
    if settings.method == "paper":
        return PaperTracker
    if settings.lag_s is None:
        return Smoother
    from streamrir.methods.smooth.lagged.schedule import (
        LaggedSmoother,
    )  # only this needs numba, which is slow to import

    return LaggedSmoother
