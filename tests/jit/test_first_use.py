"""Installing and compiling, as they go wrong on other people's machines."""

import os
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

from streamrir import RIRStream
from streamrir.jit import compiled
from streamrir.methods import catalogue
from streamrir.simulation.room import white_noise
from tests.scenes import ROOT, assert_refused, command, python, succeeded

PROGRAM = """
from streamrir.jit.compiled import compiled
{}

@compiled
def doubled(value: float):
    return 2 * value

print(doubled(1), len(doubled.dispatcher.stats.cache_hits))
"""
# As when the key is pressed while LLVM frees something.
INTERRUPT = """
import signal, numba.core.event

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
    os.truncate(next(tmp_path.rglob(f"*.{suffix}")), kept)
    assert [succeeded(run(tmp_path)).stdout.strip() for _ in range(2)] == ["2.0 0", "2.0 1"]


def test_a_pipe_is_told_of_compiling_and_only_of_that(tmp_path):
    assert "streamrir is compiling" in succeeded(run(tmp_path)).stderr
    assert succeeded(run(tmp_path)).stderr == ""


SEVERAL = """
import os, sys, numba.core.event
from streamrir.dsp import spectra
from streamrir.jit import algebra
from streamrir.jit import compiled
from streamrir.jit import side_by_side
from streamrir.jit.side_by_side import _Team

side_by_side.usable_cores, side_by_side.FUNCTIONS_FOR_A_PROCESS = lambda: 2, 2
start = _Team._start_helper
_Team._start_helper = lambda team, paths: (start(team, paths), {})  # on a busy machine it might come too late
waiting = list(compiled._WAITING)
with numba.core.event.install_recorder("numba:compile") as compilations:
    compiled.compile_ahead()
here = {{each.data["dispatcher"].py_func for _, each in compilations.buffer}}
print(sum(each.function in here for each in waiting), *spectra.moving_average(spectra.np.ones(3), 1))
"""


@pytest.mark.slow
def test_a_helper_compiles_its_share_and_nothing_depends_on_it(tmp_path):
    def compiled_here(name, meanwhile, **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / name)} | variables
        count, *means = succeeded(python("-c", SEVERAL.format(meanwhile), env=environment)).stdout.split()
        assert means == ["1.0"] * 3
        return int(count)

    assert compiled_here("helped", "team.wait()") == 1
    alone = compiled_here("alone", "team.wait()", STREAMRIR_COMPILE_ALONE="1")
    claims_and_dies = "[side_by_side._claim(team._claims, each) for each in paths], team._helpers[0].kill()"
    assert compiled_here("failed", claims_and_dies) == alone > 5


@pytest.mark.parametrize(
    ("stream", "unused"),
    [
        ("RIRStream(method='paper')", ["methods.adaptive", "methods.smooth", "methods.echo"]),
        ("RIRStream()", ["methods.paper", "methods.smooth", "methods.echo"]),
        ("EchoCanceller()", ["methods.paper", "methods.smooth", "methods.echo.residual"]),
    ],
)
def test_a_method_loads_no_other(stream, unused):
    loaded = succeeded(python("-c", f"import sys, streamrir; streamrir.{stream}; print(*sys.modules)")).stdout
    assert [each for each in ["streaming.pipeline", *unused] if f"streamrir.{each}" in loaded] == ["streaming.pipeline"]


def test_the_clock_of_a_summary_leaves_compiling_out(monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(compiled, "time", SimpleNamespace(perf_counter=lambda: now_s[-1]))
    monkeypatch.setattr(compiled, "load_side_by_side", lambda functions: now_s.append(20.0))
    monkeypatch.setattr(compiled, "_WAITING", [compiled.Compiled(lambda: None, allocates=False)])
    monkeypatch.setattr(compiled, "_LOADS_S", [])
    compiled.compile_ahead()
    now_s.append(23.0)
    assert compiled.working_clock_s() == 3


def test_importing_compiles_nothing(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    succeeded(python("-c", "import streamrir.methods.adaptive.tracker", env=environment))
    assert not [*tmp_path.rglob("*.nb*")]


def test_ctrl_c_is_not_lost(tmp_path):
    done = run(tmp_path, INTERRUPT)
    assert (done.stdout, done.stderr.splitlines()[-1]) == ("", "KeyboardInterrupt")


def test_with_numba_switched_off_it_is_refused(tmp_path):
    pair, environment = [ROOT / "assets/demo" / each for each in ("feed.wav", "mic.wav")], {"NUMBA_DISABLE_JIT": "1"}
    assert_refused(command("replay", *pair, "-o", tmp_path / "run", env=os.environ | environment), "NUMBA_DISABLE_JIT")


@pytest.mark.parametrize(("system", "machine", "newest"), [("linux", "x86_64", "0.68"), ("darwin", "x86_64", "0.62")])
def test_pip_gets_a_numba_that_has_wheels_and_was_tried(system, machine, newest):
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
    code = "import resource as r, streamrir.jit.memory as m; r.setrlimit(r.RLIMIT_AS, (2**29,) * 2)"
    assert succeeded(python("-c", f"{code}; print(m.memory_bytes())")).stdout.strip() == str(2**29)
