"""The methods by name. All that is imported gets compiled, so each is imported only when it is wanted."""

from collections.abc import Callable
from dataclasses import replace

from streamrir.dsp.signals import Channels
from streamrir.jit import compile_ahead
from streamrir.machine import memory_bytes
from streamrir.methods.interface import Method
from streamrir.motion.route import Route
from streamrir.report.errors import InputError
from streamrir.settings import Settings, check_channels, most_taps_for

OTHER_BYTES = 4e8  # for Python, its libraries and the rest of a stream

Builder = Callable[[Settings, Channels, Route | None], Method]


def builder_for(settings: Settings) -> Builder:
    """Call it before the audio starts, as it may have compiled code to load."""
    builder = _import_builder(settings)
    compile_ahead()
    return builder


def _import_builder(settings: Settings) -> Builder:
    if settings.method == "adaptive":
        from streamrir.methods.adaptive.tracker import AdaptiveTracker

        return AdaptiveTracker
    if settings.method == "paper":
        from streamrir.methods.paper.blockwise import PaperTracker

        return PaperTracker
    if settings.is_still:
        from streamrir.methods.time_invariant.smoother import TimeInvariantSmoother

        return TimeInvariantSmoother
    if settings.lag_s is None:
        from streamrir.methods.offline.smoother import OfflineSmoother

        return OfflineSmoother
    from streamrir.methods.fixed_lag.smoother import FixedLagSmoother

    return FixedLagSmoother


def check_method(settings: Settings, channels: Channels) -> None:
    """That it can serve so many channels, on this machine."""
    check_channels(settings, channels)
    if settings.lag_s is None:
        return
    from streamrir.methods.fixed_lag.smoother import needed_bytes

    if (needed := needed_bytes(settings, channels)) > (there := memory_bytes()) - OTHER_BYTES:
        raise InputError(
            f"With a lag, these settings need about {(needed + OTHER_BYTES) / 1e9:.1f} GB of memory, and there are "
            f"{there / 1e9:.1f}. Use fewer loudspeakers, lower --taps, --samplerate or --lag, or replay with no lag."
        )


def with_full_length(settings: Settings, channels: Channels) -> Settings:
    """With the taps that a full length stands for, if that was asked for."""
    if not settings.full_length:
        return settings
    from streamrir.methods.subband.prior import modelled_taps

    taps = min(modelled_taps(settings, channels), most_taps_for(settings, channels))
    return replace(settings, full_length=False, taps=taps)
