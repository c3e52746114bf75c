"""The methods by name."""

from collections.abc import Callable

from streamrir.basics.settings import Settings
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.interface import Method
from streamrir.methods.paper.blockwise import PaperTracker
from streamrir.methods.smooth.offline import Smoother
from streamrir.motion.route import Route

Builder = Callable[[Settings, int, Route | None], Method]  # takes the number of microphones too

_BUILDERS: dict[str, Builder] = {"adaptive": AdaptiveTracker, "paper": PaperTracker, "smooth": Smoother}


def builder_for(settings: Settings) -> Builder:
    return _BUILDERS[settings.method]
