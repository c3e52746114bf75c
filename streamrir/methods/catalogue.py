"""The methods by name. A smoother is compiled as it is imported, and so is imported only when it is wanted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamrir.basics.machine.blas import one_blas_thread
from streamrir.basics.settings import Settings, most_taps_for
from streamrir.basics.signals import Array, Channels
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.interface import Method
from streamrir.methods.paper.blockwise import PaperTracker
from streamrir.motion.route import Route

Builder = Callable[[Settings, Channels, Route | None], Method]


def builder_for(settings: Settings) -> Builder:
    """Call it before the audio starts, as it may have compiled code to load."""
    if settings.method == "adaptive":
        return AdaptiveTracker
    if settings.method == "paper":
        return PaperTracker
    if settings.lag_s is None:
        from streamrir.methods.smooth.offline.pieces import Smoother
        from streamrir.methods.smooth.offline.still import StillSmoother

        return StillSmoother if settings.is_still else Smoother
    from streamrir.methods.smooth.lagged.schedule import LaggedSmoother

    return LaggedSmoother


def suited_to_room(
    settings: Settings, channels: Channels, listen: Callable[[], tuple[Array, Array]] | None
) -> Settings:
    """With the room's decay, if the method can use it, and the taps that a full length stands for.

    `listen` gives the first seconds of sound lined up, as (frames, loudspeakers) and (frames, mics).
    """
    if listen and settings.method == "smooth" and settings.lag_s is None:
        from streamrir.methods.smooth.offline.decay import reverberation_time_s

        feed, mic = listen()
        with one_blas_thread():
            decay_s = reverberation_time_s(feed.T, mic[:, np.vecdot(mic.T, mic.T).argmax()], settings.samplerate)
        settings = replace(settings, decay_s=decay_s)
    if not settings.full_length:
        return settings
    from streamrir.methods.smooth.prior import modelled_taps

    return replace(
        settings, full_length=False, taps=min(modelled_taps(settings, channels), most_taps_for(settings, channels))
    )
