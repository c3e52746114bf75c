"""Feeds the live window from a ring buffer."""

import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streamrir.streaming.estimates import EstimateRing, layout

SEND_EVERY_S = 0.05
START = "import sys; sys.path.append(sys.argv.pop(1)); from streamrir.plots.window import main; main()"


@contextmanager
def live_plot(ring: EstimateRing) -> Iterator[None]:
    """Show the first microphone's RIRs while the block runs. Closing the window harms nothing."""
    # -P keeps the current folder, with any signal.py of the user's, off the path; the package's own place comes last.
    command = [sys.executable, "-P", "-c", START, str(Path(__file__).parents[2]), *map(str, layout(ring))]
    # In its own session the window does not get the terminal's Ctrl-C; it ends when its input does.
    window = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    reader, done = ring.reader(), threading.Event()

    def send() -> None:
        assert window.stdin
        with suppress(OSError), window.stdin:
            while not done.wait(SEND_EVERY_S):
                window.stdin.write(b"".join(estimate.rir[0].tobytes() for estimate in reader.read()))
                window.stdin.flush()

    sender = threading.Thread(target=send, daemon=True)
    sender.start()
    try:
        yield
    finally:
        done.set()
        window.kill()
        window.wait()
        sender.join()
