"""The commands that take a scan: a recording of a microphone that goes through a region again and again."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamrir.cli import options, report
from streamrir.cli.compiling import working_clock_s
from streamrir.report.errors import InputError
from streamrir.settings import working_rate

if TYPE_CHECKING:
    from streamrir.files.pair import FilePair
    from streamrir.geometry.location import ScanChoices


def locate(
    feed: options.Feed,
    mic: options.Mic,
    output: Annotated[Path, Option("--output", "-o", metavar="CSV", help="The route file to write.")],
    sources: Annotated[
        Path | None, Option(metavar="CSV", help="Also list the loudspeaker, its images and the walls here.")
    ] = None,
    route: Annotated[
        Path | None, Option(metavar="LOG", help="Positions to correct. The path keeps their axes and scale.")
    ] = None,
    start_after: options.StartAfterOrAuto = "0.0",
    body: options.Body = None,
    samplerate: options.Samplerate = "native",
    clock_ppm: options.ClockPpm = None,
    feed_channel: options.FeedChannels = None,
    mic_channel: options.MicChannels = None,
    force: options.Force = False,
) -> None:
    """Find the microphone's path and the walls from the sound."""
    from streamrir.files.output import check_output, replacing
    from streamrir.files.routes import write_path
    from streamrir.files.sources import write_sources
    from streamrir.geometry.location import locate_pair

    began = working_clock_s()
    pair = _pair(feed, mic, feed_channel, mic_channel)
    given = _choices(pair, (route, body), start_after, clock_ppm, samplerate)
    if sources and sources.resolve() == output.resolve():
        raise InputError("The route and the sources are two tables; give --output and --sources two files.")
    for each in (files := [output, *filter(None, [sources])]):
        check_output(each, force, [feed, mic, *filter(None, [route])])
    with report.progress_bar("Locating") as progress:
        location = locate_pair(pair, given, progress)
    with replacing(output) as draft:
        write_path(draft, location.times_s, location.positions_m, location.errors_m)
    if sources:
        with replacing(sources) as draft:
            write_sources(draft, location.sources)
    report.warn(location.warnings)
    report.summarise_location(location, files, working_clock_s() - began)


def map(
    feed: options.Feed,
    mic: options.Mic,
    output: Annotated[Path, Option("--output", "-o", metavar="FIELD", help="The folder to write.")],
    route: Annotated[
        Path | None,
        Option(metavar="LOG", help="Times, with positions or a turntable's angles. [default: locate from the sound]"),
    ] = None,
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
    from streamrir.field.mapping import map_pair

    began = working_clock_s()
    pair = _pair(feed, mic, feed_channel, mic_channel)
    given = _choices(pair, (route, body), start_after, clock_ppm, samplerate)
    check_field_folder(output, force)
    with report.progress_bar("Mapping") as progress:
        field = map_pair(pair, given, progress)
    save_field(field, output)
    report.warn(field.warnings)
    report.summarise_field(field, output, working_clock_s() - began)


def _pair(feed: Path, mic: Path, feed_channel: list[str] | None, mic_channel: list[str] | None) -> "FilePair":
    from streamrir.files.pair import FilePair

    channels = options.channels("--feed-channel", feed_channel), options.channels("--mic-channel", mic_channel)
    return FilePair(feed, mic, *(each or None for each in channels))


def _choices(
    pair: "FilePair", log: tuple[Path | None, str | None], start_after: str, clock_ppm: str | None, samplerate: str
) -> "ScanChoices":
    """`log` is its file, and the microphone's body in it."""
    from streamrir.files.routes import read_route
    from streamrir.geometry.location import ScanChoices

    file, body = log
    return ScanChoices(
        read_route(file, body=body) if file else None,
        options.number_or_auto("--start-after", start_after),
        options.clock_ppm(clock_ppm),
        working_rate(options.samplerate(samplerate), lambda: pair.mic.samplerate),
    )
