"""Installing and compiling, as they go wrong on other people's machines."""

import os
import subprocess
import sys
import tomllib
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from packaging.requirements import Requirement

from streamrir import RIRStream
from streamrir.cli import compiling
from streamrir.methods import catalogue
from streamrir.simulation import white_noise
from tests.scenes import ROOT, assert_refused, command, python, succeeded

PROGRAM = """
from streamrir.jit.compiler import compiled
{}

@compiled
def doubled(value: float):
    return 2 * value

print(doubled(1), len(doubled.dispatcher.stats.cache_hits))
"""
# As when the key is pressed while LLVM frees something.
INTERRUPT = """
import signal, numba.core.event
from streamrir import machine
from streamrir.cli.compiling import with_whole_process

machine.while_compiling = with_whole_process
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it

class Garbage:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

class Presser(numba.core.event.Listener):
    def on_start(self, event):
        Garbage()

    def on_end(self, event):
        pass

numba.core.event.register("numba:compile", Presser())
"""


def run(folder, extra=""):
    if not (folder / "program.py").exists():
        (folder / "program.py").write_text(PROGRAM.format(extra))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    return subprocess.run([sys.executable, "program.py"], cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbc", 0), ("nbi", 40), ("nbc", 400)])
def test_a_damaged_cache_is_made_again(tmp_path, suffix, kept):
    succeeded(run(tmp_path))
    for file in tmp_path.rglob(f"*.{suffix}"):
        os.truncate(file, kept)
    assert [succeeded(run(tmp_path)).stdout.strip() for _ in range(2)] == ["2.0 0", "2.0 1"]


def test_a_pipe_is_told_of_compiling_and_only_of_that(tmp_path):
    assert "streamrir is compiling" in succeeded(run(tmp_path)).stderr
    assert succeeded(run(tmp_path)).stderr == ""


# Permissions do not stop root.
READ_ONLY = """
import errno, os, sys

def refuse(event, arguments):
    if event in ("os.mkdir", "tempfile.mkstemp") or event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        raise OSError(errno.EROFS, "Read-only file system")

sys.addaudithook(refuse)
"""


@pytest.mark.parametrize("given_folder", [True, False])
def test_a_filled_cache_is_read_where_it_cannot_be_written(tmp_path, given_folder):
    (tmp_path / "program.py").write_text(PROGRAM.format(""))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache") if given_folder else ""}

    def printed(preamble):
        done = succeeded(python("-c", f"{preamble}\nimport program", cwd=tmp_path, env=environment))
        return done.stdout.strip()

    assert printed(READ_ONLY) == printed("") == "2.0 0"
    os.utime(tmp_path / "program.py", (0, 0))  # as an image's layers may
    assert printed(READ_ONLY) == "2.0 1"


@pytest.mark.slow
def test_after_the_compile_command_nothing_is_compiled(tmp_path):
    assert "inner loops are compiled" in (done := succeeded(command("compile"))).stdout
    assert "do not fit" not in done.stderr
    pair = f"{ROOT / 'assets/demo/feed.wav'} {ROOT / 'assets/demo/mic.wav'}"
    for line in (
        f"replay {pair} -o run --force --method paper --route {ROOT / 'assets/demo/route.csv'}",
        f"replay {pair} -o run --force --method smooth --lag 0.4 --samplerate 8000 --clock-ppm 20",
        f"replay {pair} -o run --force --method smooth --samplerate 8000",
        f"cancel {pair} -o clean.wav --suppress mild",
        "simulate -o scan --scan line --passes 3 --speed 1 --samplerate 4000",
        "map scan/feed.wav scan/mic.wav --route scan/route.csv -o field --start-after auto",
    ):
        done = subprocess.run([sys.executable, "-m", "streamrir", *line.split()], cwd=tmp_path, capture_output=True)
        assert b"compiling" not in succeeded(done).stderr


def test_the_compile_command_says_so_if_nothing_could_be_kept(monkeypatch):
    unkept = SimpleNamespace(dispatcher=SimpleNamespace(stats=SimpleNamespace(cache_path=None)))
    monkeypatch.setattr(compiling, "import_module", Mock())
    monkeypatch.setattr("streamrir.jit.compile_ahead", lambda: [unkept])
    with pytest.raises(ValueError, match="NUMBA_CACHE_DIR"):
        compiling.compile()


# The command, for the loops of one module. Each helper gets the time that a busy machine might not give it.
SEVERAL = """
import sys, subprocess, numba.core.event
from streamrir import machine
from streamrir.cli import compiling
from streamrir.dsp import spectra
from streamrir.jit import compile_ahead

class Helper(subprocess.Popen):
    def __enter__(self):
        {}
        return self

subprocess.Popen, compiling.usable_cores, compiling.FUNCTIONS_FOR_A_PROCESS = Helper, lambda: 2, 2
machine.while_compiling = compiling.with_whole_process
compiled_here = [each for each in compile_ahead() if each.dispatcher.stats.cache_misses]
print(len(compiled_here), *spectra.moving_average(spectra.np.ones(3), 1))
"""


@pytest.mark.slow
def test_the_commands_helper_compiles_its_share_and_nothing_depends_on_it(tmp_path):
    def compiled_here(name, meanwhile, **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / name)} | variables
        count, *means = succeeded(python("-c", SEVERAL.format(meanwhile), env=environment)).stdout.split()
        assert means == ["1.0"] * 3
        return int(count)

    assert compiled_here("helped", "self.wait()") == 0
    alone = compiled_here("alone", "self.wait()", STREAMRIR_COMPILE_ALONE="1")
    assert compiled_here("failed", "self.kill()") == alone > 5


WATCHED = """
import gc, signal, sys

touched = []
for module, names in ((gc, "disable enable freeze unfreeze set_threshold"), (signal, "signal")):
    for name in names.split():
        setattr(module, name, lambda *_, name=name: touched.append(name))
starts = ("subprocess.Popen", "os.fork", "os.posix_spawn", "os.exec", "os.system")
import numba
sys.addaudithook(lambda event, _: touched.append(event) if event in starts else None)

from streamrir.dsp import spectra
print(*spectra.moving_average(spectra.np.ones(3), 1), *touched)
"""


def test_the_library_compiles_without_a_process_the_collector_or_a_signal_handler(tmp_path):
    done = python("-c", WATCHED, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert succeeded(done).stdout.strip() == "1.0 1.0 1.0"
    assert [*tmp_path.rglob("*.nbi")]


@pytest.mark.parametrize(
    ("stream", "unused"),
    [
        ("RIRStream(method='paper')", ["methods.adaptive", "methods.subband", "cancel"]),
        ("RIRStream()", ["methods.paper", "methods.subband", "cancel"]),
        ("EchoCanceller()", ["methods.paper", "methods.subband", "cancel.residual_echo"]),
    ],
)
def test_a_method_loads_no_other(stream, unused):
    loaded = succeeded(python("-c", f"import sys, streamrir; streamrir.{stream}; print(*sys.modules)")).stdout
    assert [each for each in ["frontend", *unused] if f"streamrir.{each}" in loaded] == ["frontend"]


def test_the_clock_of_a_summary_leaves_compiling_out(monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(compiling, "time", SimpleNamespace(perf_counter=lambda: now_s[-1]))
    monkeypatch.setattr(compiling, "gc", Mock())
    monkeypatch.setattr(compiling, "_LOADS_S", [])
    with compiling.with_whole_process([]):
        now_s.append(20.0)
    now_s.append(23.0)
    assert compiling.working_clock_s() == 3


def test_importing_compiles_nothing(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    succeeded(python("-c", "import streamrir.methods.adaptive.tracker", env=environment))
    assert not [*tmp_path.rglob("*.nb*")]


def test_the_command_loses_no_ctrl_c(tmp_path):
    done = run(tmp_path, INTERRUPT)
    assert (done.stdout, done.stderr.splitlines()[-1]) == ("", "KeyboardInterrupt")


def test_with_numba_switched_off_it_is_refused(tmp_path):
    pair, environment = [ROOT / "assets/demo" / each for each in ("feed.wav", "mic.wav")], {"NUMBA_DISABLE_JIT": "1"}
    assert_refused(command("replay", *pair, "-o", tmp_path / "run", env=os.environ | environment), "NUMBA_DISABLE_JIT")


@pytest.mark.parametrize(("system", "machine", "newest"), [("linux", "x86_64", "0.98"), ("darwin", "x86_64", "0.62")])
def test_pip_gets_the_newest_numba_that_has_wheels(system, machine, newest):
    needs = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    where, versions = {"sys_platform": system, "platform_machine": machine}, [f"0.{each}" for each in range(50, 99)]
    for need in needs:
        if need.name == "numba" and (not need.marker or need.marker.evaluate(where)):
            versions = list(need.specifier.filter(versions))
    assert versions[-1] == newest


@pytest.mark.parametrize(("taps", "loudspeakers", "gigabytes"), [(1536, 8, 4), (24000, 1, 0.7)])
def test_a_lag_that_memory_cannot_hold_is_refused_at_once(monkeypatch, taps, loudspeakers, gigabytes):
    monkeypatch.setattr(catalogue, "memory_bytes", lambda: gigabytes * 1e9)
    feed = white_noise(10 * loudspeakers).reshape(10, -1)
    with pytest.raises(ValueError, match="GB of memory"):
        RIRStream(48000, taps, method="smooth").process(feed, feed[:, 0])
    RIRStream(16000, 512, method="smooth").process(feed[:, 0], feed[:, 0])


@pytest.mark.skipif(sys.platform != "linux", reason="only there is the limit sure to be kept")
def test_a_limit_on_the_process_counts_as_its_memory():
    code = "import resource as r, streamrir.machine as m; r.setrlimit(r.RLIMIT_AS, (2**29,) * 2)"
    assert succeeded(python("-c", f"{code}; print(m.memory_bytes())")).stdout.strip() == str(2**29)
