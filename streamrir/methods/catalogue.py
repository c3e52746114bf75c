"""The methods by name."""

from collections.abc import Callable

from streamrir.basics.settings import Settings
from streamrir.basics.signals import Channels
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.interface import Method
from streamrir.methods.paper.blockwise import PaperTracker
from streamrir.methods.smooth.offline.pieces import Smoother
from streamrir.methods.smooth.offline.still import StillSmoother
from streamrir.motion.route import Route

Builder = Callable[[Settings, Channels, Route | None], Method]


def builder_for(settings: Settings) -> Builder:
    """Call it before the audio starts, as it may have compiled code to load."""
    if settings.method == "adaptive":
        return AdaptiveTracker
    if settings.method == "paper":
        return PaperTracker
    if settings.lag_s is None:
        return StillSmoother if settings.is_still else Smoother
    from streamrir.methods.smooth.lagged.schedule import LaggedSmoother  # compiled on import, and only when wanted

    return LaggedSmoother
