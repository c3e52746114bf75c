from pathlib import Path
from typing import Annotated

from typer import Option

from streamrir.cli import options, report
from streamrir.cli.compiling import working_clock_s
from streamrir.settings import working_rate


def map(
    feed: options.Feed,
    mic: options.Mic,
    route: Annotated[Path, Option(metavar="LOG", help="Times, with positions or a turntable's angles.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FIELD", help="The folder to write.")],
    start_after: options.StartAfterOrAuto = "0.0",
    body: options.Body = None,
    samplerate: options.Samplerate = "native",
    clock_ppm: options.ClockPpm = None,
    feed_channel: options.FeedChannels = None,
    mic_channel: options.MicChannels = None,
    force: options.Force = False,
) -> None:
    """Fit one sound field to all the passes of a scan."""
    from streamrir.field.folder import check_field_folder, save_field
    from streamrir.field.mapping import Given, map_pair
    from streamrir.files.pair import FilePair
    from streamrir.files.routes import read_route

    began = working_clock_s()
    channels = options.channels("--feed-channel", feed_channel), options.channels("--mic-channel", mic_channel)
    pair = FilePair(feed, mic, *(each or None for each in channels))
    given = Given(
        read_route(route, body=body),
        options.number_or_auto("--start-after", start_after),
        options.clock_ppm(clock_ppm),
        working_rate(options.samplerate(samplerate), lambda: pair.mic.samplerate),
    )
    check_field_folder(output, force)
    with report.progress_bar("Mapping") as progress:
        field = map_pair(pair, given, progress)
    save_field(field, output)
    report.warn(field.warnings)
    report.summarise_field(field, output, working_clock_s() - began)
