"""The `streamrir` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import io
import signal
import sys
from typing import Annotated

import typer

from streamrir import __version__, machine
from streamrir.cli import analyse, compiling, demo, live, measure, recordings, results, scans, simulate
from streamrir.report.errors import DeviceError, InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    recordings.replay,
    scans.locate,
    scans.map,
    live.live,
    measure.measure,
    measure.devices,
    recordings.cancel,
    simulate.simulate,
    recordings.attach,
    results.plot,
    results.export,
    analyse.analyse,
    results.render,
    compiling.compile,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"streamrir {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Track the room impulse response (RIR) between a loudspeaker and a moving microphone."""


def main() -> None:
    machine.while_compiling = compiling.with_whole_process
    atexit.register(gc.freeze)  # the last collection of numba's objects would take a second
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # close files as after Ctrl-C
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="streamrir")
    except (InputError, DeviceError) as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        sys.exit(f"error: {place}{error.strerror or error}. Check the path, its permissions and the free space.")
