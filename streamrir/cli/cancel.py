from enum import StrEnum
from typing import Annotated

from typer import Option

from streamrir.cli import options, report
from streamrir.settings import TAIL_S


class Strength(StrEnum):
    mild = "mild"
    strong = "strong"


def cancel(
    feed: options.Feed,
    mic: options.Mic,
    output: options.WavOutput,
    route: options.RouteFile = None,
    tail: Annotated[float, Option(metavar="S", help="How much reverberation to cancel.")] = TAIL_S,
    delay: Annotated[
        str, Option(metavar="auto|SAMPLES", help="The delay to start from; it is then followed.")
    ] = "auto",
    suppress: Annotated[
        Strength | None, Option(help="Also turn down the echo that is left, at some cost to a talker. [default: off]")
    ] = None,
    feed_channel: options.FeedChannels = None,
    mic_channel: options.MicChannels = None,
    force: options.Force = False,
) -> None:
    """Take the feed's echo out of a mic recording."""
    from streamrir.cancel.files import Choices, cancel_pair
    from streamrir.files.pair import FilePair
    from streamrir.files.routes import read_route

    pair = FilePair(
        feed,
        mic,
        options.channels("--feed-channel", feed_channel) or None,
        options.channels("--mic-channel", mic_channel) or None,
    )
    path = read_route(route, pair.mic.samplerate) if route else None
    choices = Choices(path, options.delay_samples(delay), tail, suppress and suppress.value)
    with report.progress_bar("Cancelling") as progress:
        result = cancel_pair(pair, output, choices, force, progress)
    report.warn(result.warnings)
    print(f"Wrote {output}: {result.reduction_db:.1f} dB below the mic; delay {result.delay_samples} samples.")
