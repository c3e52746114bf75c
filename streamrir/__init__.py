"""Track the room impulse response between a loudspeaker and a moving microphone, in real time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from streamrir.cancel.canceller import EchoCanceller
    from streamrir.dsp.responses import misalignment_db
    from streamrir.field.folder import open_field
    from streamrir.field.mapping import map_field
    from streamrir.files.routes import read_route
    from streamrir.geometry.location import locate
    from streamrir.live.rig import LiveRig
    from streamrir.motion.route import Route
    from streamrir.report.events import Event
    from streamrir.runs.reader import open_run
    from streamrir.runs.replay import replay
    from streamrir.streaming.estimates import Estimate
    from streamrir.streaming.offline import smooth
    from streamrir.streaming.stream import RIRStream

__all__ = [
    "EchoCanceller",
    "Estimate",
    "Event",
    "LiveRig",
    "RIRStream",
    "Route",
    "locate",
    "map_field",
    "misalignment_db",
    "open_field",
    "open_run",
    "read_route",
    "replay",
    "smooth",
]

# Each name loads on first use, so that importing the package and `streamrir --help` answer at once.
_HOMES = {
    "EchoCanceller": "cancel.canceller",
    "Estimate": "streaming.estimates",
    "Event": "report.events",
    "LiveRig": "live.rig",
    "RIRStream": "streaming.stream",
    "Route": "motion.route",
    "locate": "geometry.location",
    "map_field": "field.mapping",
    "misalignment_db": "dsp.responses",
    "open_field": "field.folder",
    "open_run": "runs.reader",
    "read_route": "files.routes",
    "replay": "runs.replay",
    "smooth": "streaming.offline",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
