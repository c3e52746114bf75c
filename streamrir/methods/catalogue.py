"""The methods by name."""

from collections.abc import Callable

from streamrir.basics.settings import Settings
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.interface import Method
from streamrir.methods.paper.blockwise import PaperTracker
from streamrir.methods.smooth.offline import Smoother
from streamrir.motion.route import Route

_BUILDERS: dict[str, Callable[[Settings, int, Route | None], Method]] = {
    "adaptive": AdaptiveTracker,
    "paper": PaperTracker,
    "smooth": Smoother,
}


def build_method(settings: Settings, mics: int, route: Route | None) -> Method:
    return _BUILDERS[settings.method](settings, mics, route)
