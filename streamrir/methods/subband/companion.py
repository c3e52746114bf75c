"""The adaptive tracker that runs beside each smoother, as it is the better where the RIR is a few clean reflections."""

from streamrir.dsp.signals import Channels
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.motion.route import Route
from streamrir.settings import Settings

TRACKED_TAPS = 1024  # beyond these it costs much and adds little


def companion_tracker(settings: Settings, channels: Channels, route: Route | None) -> AdaptiveTracker:
    return AdaptiveTracker(Settings(settings.samplerate, min(settings.taps, TRACKED_TAPS)), channels, route)
