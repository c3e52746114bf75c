"""A sound card without hardware: a JACK dummy server, with the room as its device."""

import os
import subprocess
import sys
from contextlib import contextmanager

from tests.scenes import ROOT, command

SERVER = "streamrir-test"  # always the same, because a killed server keeps its slot in JACK's small registry


def quiet_environment(folder):
    """No test may reach a real loudspeaker. PortAudio aborts if ALSA has no entry at all."""
    (folder / "asound.conf").write_text('pcm.none { type plug slave.pcm "missing" }\n')
    return {
        **os.environ,
        "ALSA_CONFIG_PATH": str(folder / "asound.conf"),
        "PULSE_SERVER": f"unix:{folder}/none",
        "JACK_DEFAULT_SERVER": SERVER,
        "JACK_NO_START_SERVER": "1",
        "JACK_NO_AUDIO_RESERVATION": "1",
    }


class Card:
    def __init__(self, folder, environment, server, room):
        self.folder, self.environment, self.server, self._room = folder, environment, server, room

    def tell(self, *lines):
        for line in lines:
            print(line, file=self._room.stdin, flush=True)
            assert self._room.stdout.readline() == "done\n"

    def run(self, name, *arguments):
        return command(name, "--device", "room", *arguments, cwd=self.folder, env=self.environment)

    @contextmanager
    def live(self, *arguments):
        """A live command running in the background, into the folder `run`."""
        line = [sys.executable, "-P", "-m", "streamrir", "live", "--device", "room", "-o", "run", *map(str, arguments)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(line, cwd=self.folder, env=self.environment, **pipes) as process:
            try:
                yield process
            finally:
                process.kill()


@contextmanager
def virtual_card(folder, samplerate=48000, sync=True, realtime=False):
    """With `sync` the server waits for late clients, which proves correctness and not timing."""
    environment = quiet_environment(folder)
    quiet = {"env": environment, "stderr": subprocess.DEVNULL}
    line = [
        "jackd",
        "--realtime" if realtime else "--no-realtime",
        "--name",
        SERVER,
        *["--sync"] * sync,
        "--timeout",
        "2000",
    ]
    server = subprocess.Popen(
        [*line, "-d", "dummy", "-r", str(samplerate), "-p", "256"], stdout=subprocess.DEVNULL, **quiet
    )
    room = None
    try:
        subprocess.run(["jack_wait", "--wait", "--timeout", "20"], check=True, stdout=subprocess.DEVNULL, **quiet)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        room = subprocess.Popen(
            [sys.executable, ROOT / "tests/live/room.py", *[folder / "run"] * sync], **pipes, **quiet
        )
        assert room.stdout.readline() == "ready\n"
        yield Card(folder, environment, server, room)
    finally:
        for process, closing in ((room, room and room.stdin.close), (server, server.terminate)):
            if process:
                closing()
                try:
                    process.wait(5)
                except subprocess.TimeoutExpired:
                    process.kill()
                    process.wait()
