"""The misalignment of each method, by `streamrir.replay` with its defaults, as a Markdown table.

python apps/benchmark/accuracy.py [--balder BalderRIR.mat] [--seconds S] [SCENE ...]

The measured room needs BalderRIR.mat, from github.com/eliaszea/RIRIS (E. Zea, J. Sound Vib. 459, 2019): 100 RIRs, 3 cm
apart on a line. The motion between them is interpolated. The other scenes come from the project's simulator.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
from scipy.io import loadmat
from scipy.signal import oaconvolve, resample_poly
from voices import babble

from streamrir import Route, misalignment_db, replay
from streamrir.live.sources import generator  # internal: exactly what `live` plays
from streamrir.simulation import Room, straight_path, white_noise

METHODS: dict[str, dict[str, Any]] = {
    "adaptive": {},
    "With a lag": {"method": "smooth", "lag_s": 0.4},
    "Offline": {"method": "smooth"},
}
LATENCY_S, SEARCH_TAPS_S = 0.06, 0.004  # where the delay has to be found; the taps are longer by the second
LOUDSPEAKERS_M = (1.05, 4.0, 1.5), (4.1, 5.2, 1.1), (3.9, 0.8, 2.0), (0.7, 1.1, 0.9)
SPACING_M, SINC_RADIUS = 0.03, 12  # of the measured line, and the positions on each side that are interpolated


class Scene(NamedTuple):
    title: str
    room: str  # "paper", "reverberant" or "balder"
    taps: int
    speed_m_s: float = 0.25
    seconds: float = 3.0
    signal: str = "white"  # or "pink", "sweep" or "speech"
    snr_db: float = 40.0
    is_told: bool = False  # the delay, and a route with the RIRs at both ends
    order: int = 1  # of the paper's room
    loudspeakers: int = 1
    samplerate: int = 16000


SCENES = {
    "paper": Scene("The paper's room and path, no noise", "paper", 320, snr_db=np.inf, is_told=True),
    "paper-0db": Scene("The same at 0 dB SNR", "paper", 320, snr_db=0, is_told=True),
    "paper-order2": Scene("The same with second-order reflections", "paper", 576, is_told=True, order=2),
    "paper-speech": Scene("The same with speech", "paper", 320, signal="speech", is_told=True),
    "paper-untold": Scene("The same with no route", "paper", 320),
    "balder": Scene("Measured room, 0.25 m/s", "balder", 384, is_told=True),
    "balder-speech": Scene("The same with speech", "balder", 384, signal="speech", is_told=True),
    "balder-untold": Scene("The same with no route", "balder", 384),
    "balder-walk": Scene("Measured room, 0.8 m/s", "balder", 384, 0.8, 2.7),
    "balder-whole": Scene("Measured room, 0.1 m/s, a quarter of a second", "balder", 4000, 0.1, 5),
    "room": Scene("Reverberant room, 0.2 m/s", "reverberant", 512, 0.2, 5),
    "room-pink": Scene("The same with pink noise", "reverberant", 512, 0.2, 5, "pink"),
    "room-fast": Scene("Reverberant room, 0.6 m/s", "reverberant", 512, 0.6),
    "room-48k": Scene("Reverberant room, 0.06 m/s, 48 kHz", "reverberant", 1536, 0.06, samplerate=48000),
    "room-sweeps": Scene("Reverberant room, 0.03 m/s, sweeps of 0.5 s", "reverberant", 512, 0.03, 6, "sweep"),
    "room-2": Scene("Reverberant room, 0.1 m/s, two loudspeakers", "reverberant", 512, 0.1, 5, loudspeakers=2),
    "room-4": Scene("Reverberant room, 0.05 m/s, four loudspeakers", "reverberant", 512, 0.05, 5, loudspeakers=4),
}


class Take(NamedTuple):
    feed: np.ndarray  # (frames, loudspeakers)
    echo: np.ndarray
    rirs_at: Callable[[int, int], np.ndarray]  # (loudspeakers, taps) at a sample, of so many taps


def played(scene: Scene, frames: int) -> np.ndarray:
    if scene.signal == "speech":
        return babble(frames, scene.samplerate)[:, None]
    return 0.1 * generator(scene.signal, scene.samplerate, scene.loudspeakers, seed=0)(frames)


def simulated(scene: Scene) -> Take:
    rate = scene.samplerate
    if scene.room == "paper":
        rooms, path = [Room(order=scene.order)], straight_path()
    else:
        rooms = [Room((5, 6, 3), each, 14, 0.85, rate) for each in LOUDSPEAKERS_M[: scene.loudspeakers]]
        path = straight_path((2.1, 2.0, 1.3), (3.7, 3.1, 1.6), scene.speed_m_s, rate)
    path = path[: round(scene.seconds * rate)]
    feed = played(scene, len(path))
    echo = np.sum([room.record(own, path) for room, own in zip(rooms, feed.T, strict=True)], axis=0)
    return Take(feed, echo, lambda sample, taps: np.array([room.rir(path[sample], taps) for room in rooms]))


def measured(scene: Scene, file: Path) -> Take:
    """The spacing is half a wavelength at the file's Nyquist frequency, so a sinc gives the RIR anywhere between."""
    line, rate = loadmat(file, simplify_cells=True)["out"], scene.samplerate
    rirs = resample_poly(np.pad(line["image"].T, ((0, 0), (16, 0))), rate, int(line["fs"]), axis=1)
    rirs *= 0.2 / np.abs(rirs).max()
    places = 15 + np.arange(round(scene.seconds * rate)) * scene.speed_m_s / SPACING_M / rate
    feed = played(scene, len(places))

    def weights(apart: np.ndarray) -> np.ndarray:
        return np.sinc(apart) * np.cos(np.pi / 2 * np.clip(apart / SINC_RADIUS, -1, 1)) ** 2

    def rirs_at(sample: int, taps: int) -> np.ndarray:
        rir = weights(places[sample] - np.arange(len(rirs))) @ rirs
        return np.pad(rir, (0, taps))[None, :taps]

    sounds = oaconvolve(feed.T, rirs, axes=1)[:, : len(places)]
    return Take(feed, np.sum(weights(places - np.arange(len(rirs))[:, None]) * sounds, axis=0), rirs_at)


def scores_db(scene: Scene, take: Take, options: dict[str, Any]) -> tuple[float, float]:
    """The mean misalignment of the scene's taps, and the mean uncertainty that was reported."""
    rate, frames, taps = scene.samplerate, len(take.echo), scene.taps
    latency = 0 if scene.is_told else round(LATENCY_S * rate)
    mic = np.pad(take.echo, (latency, 0))
    mic += white_noise(len(mic), take.echo.std() * 10 ** (-scene.snr_db / 20), seed=9)
    if scene.is_told:
        ends = [take.rirs_at(sample, taps if scene.room == "paper" else rate // 3).T for sample in (0, frames - 1)]
        options = options | {"taps": taps, "delay": 0, "route": Route.from_rirs(ends, [0, (frames - 1) / rate], rate)}
    with tempfile.TemporaryDirectory() as name:
        files = Path(name) / "feed.wav", Path(name) / "mic.wav"
        for file, signal in zip(files, (take.feed, mic), strict=True):
            soundfile.write(file, signal, rate, "FLOAT")
        options = {"taps": taps + round(SEARCH_TAPS_S * rate), "samplerate": rate} | options
        run, errors = replay(*files, Path(name) / "run", **options), []
        scored = np.flatnonzero(run.samples >= latency)
        for at in scored:
            # On the truth's taps, so that whatever the run's delay leaves out of them counts as error.
            padded = np.pad(run.rirs[at, 0].reshape(scene.loudspeakers, -1), ((0, 0), (rate, rate)))
            found = padded[:, rate + latency - run.delays_samples[at] :][:, :taps]
            errors.append(misalignment_db(found.ravel(), take.rirs_at(run.samples[at] - latency, taps).ravel()))
        return float(np.mean(errors)), float(run.uncertainty_db[scored].mean())


def row(scene: Scene, balder: Path) -> str:
    take = measured(scene, balder) if scene.room == "balder" else simulated(scene)
    adaptive, lagged, offline = (scores_db(scene, take, options) for options in METHODS.values())
    cells = [f"{each:.1f}".replace("-", "−") for each in (adaptive[0], *lagged, offline[0])]
    return f"| {scene.title} | {scene.taps} | {'Given' if scene.is_told else 'No'} | " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenes", nargs="*", metavar="SCENE", help=", ".join(SCENES))
    parser.add_argument("--balder", type=Path, metavar="FILE", help="without it, the measured room is left out")
    parser.add_argument("--seconds", type=float, default=np.inf, help="cut every scene to this, for a quick look")
    arguments = parser.parse_args()
    available = [name for name, scene in SCENES.items() if arguments.balder or scene.room != "balder"]
    if unknown := set(arguments.scenes) - set(available):
        parser.error(f"{', '.join(sorted(unknown))} is no scene, or needs --balder")
    if arguments.balder and not arguments.balder.is_file():
        parser.error(f"{arguments.balder} does not exist")
    print(
        "| Scene | Taps | Route and delay | adaptive | With a lag | Its uncertainty | Offline |\n" + "| --- " * 7 + "|"
    )
    for scene in map(SCENES.__getitem__, arguments.scenes or available):
        print(row(scene._replace(seconds=min(scene.seconds, arguments.seconds)), arguments.balder), flush=True)


if __name__ == "__main__":
    main()
