"""Track the room impulse response between a loudspeaker and a moving microphone, in real time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from streamrir.canceller import EchoCanceller
    from streamrir.estimates import Estimate
    from streamrir.files.routes import read_route
    from streamrir.files.run import open_run
    from streamrir.live.rig import LiveRig
    from streamrir.metrics import misalignment_db
    from streamrir.motion.route import Route
    from streamrir.recordings import replay
    from streamrir.smoothing import smooth
    from streamrir.stream import RIRStream

__all__ = [
    "EchoCanceller",
    "Estimate",
    "LiveRig",
    "RIRStream",
    "Route",
    "misalignment_db",
    "open_run",
    "read_route",
    "replay",
    "smooth",
]

# Each name loads on first use, so that importing the package and `streamrir --help` answer at once.
_HOMES = {
    "EchoCanceller": "canceller",
    "Estimate": "estimates",
    "LiveRig": "live.rig",
    "RIRStream": "stream",
    "Route": "motion.route",
    "misalignment_db": "metrics",
    "open_run": "files.run",
    "read_route": "files.routes",
    "replay": "recordings",
    "smooth": "smoothing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
