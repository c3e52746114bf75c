"""Load PortAudio, and choose devices and channels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamrir.dsp.signals import MAX_LOUDSPEAKERS, MAX_MICS, as_samplerate, whole_number
from streamrir.report.errors import DeviceError, InputError

NO_DEVICE = "No audio device was found. Plug in an interface or start your audio server, then try again."
# Best first. WASAPI gives a device's true rate and all its channels, which MME and DirectSound do not.
HOSTS = ("ASIO", "Windows WASAPI", "Windows DirectSound", "MME", "JACK Audio Connection Kit", "ALSA")
MAX_CHANNEL = 1024
MAX_BLOCKSIZE = 16384


def sounddevice() -> Any:
    try:
        import sounddevice
    except OSError:
        raise DeviceError(
            "PortAudio is not installed. Install it (Debian and Ubuntu: apt install libportaudio2; Fedora: dnf "
            "install portaudio). Everything that is not live works without it."
        ) from None
    return sounddevice


def rtmixer() -> Any:
    sounddevice()
    import rtmixer

    return rtmixer


class Device(NamedTuple):
    number: int
    name: str
    host: str
    inputs: int
    outputs: int
    samplerate: int

    @property
    def label(self) -> str:
        return f"{self.name} ({self.host})"


def list_devices() -> list[Device]:
    audio = sounddevice()
    devices = [
        Device(
            each["index"],
            each["name"],
            audio.query_hostapis(each["hostapi"])["name"],
            each["max_input_channels"],
            each["max_output_channels"],
            round(each["default_samplerate"]),
        )
        for each in audio.query_devices()
    ]
    if not devices:
        raise DeviceError(NO_DEVICE)
    return devices


def choose_devices(
    wanted: str | int | None, wanted_output: str | int | None, plays: bool
) -> tuple[Device, Device | None]:
    """The input and, if anything `plays`, an output of the same host API. Each is a number or part of a name."""
    devices = list_devices()
    inputs = _matches(devices, wanted, "input") if wanted is not None or wanted_output is None else []
    if not plays or (wanted is None and wanted_output is None):
        chosen = _only(_of_best_host(inputs or _matches(devices, None, "input")), "--device")
        return chosen, _matches(devices, None, "output")[0] if plays else None
    if wanted_output is not None:
        outputs = _matches(devices, wanted_output, "output")
        defaults = {each["default_input_device"] for each in sounddevice().query_hostapis()}
        inputs = inputs or [each for each in devices if each.number in defaults]
    else:
        outputs = [each for one in inputs for each in _partners(devices, one)]
    hosts = {each.host for each in outputs}
    if not (usable := [each for each in inputs if each.host in hosts]):
        cause = f"{inputs[0].label} has no output" if inputs else "There is no default input"
        raise DeviceError(f"{cause} in the same host API; give --device and --output-device from `streamrir devices`.")
    chosen = _only(_of_best_host(usable), "--device")
    outputs = _partners(devices, chosen) if wanted_output is None else outputs
    return chosen, _only([each for each in outputs if each.host == chosen.host], "--output-device")


def channels_to_open(device: Device, kind: str, highest: int) -> int:
    """So that every channel is its own socket.

    ALSA mixes all inputs for a client of one channel, and PortAudio copies the last of an odd number to the next
    socket. Windows mixes or refuses any number but the device's own.
    """
    count = device.inputs if kind == "input" else device.outputs
    if highest > count:
        raise DeviceError(f"{device.name} has no {kind} channel {highest}; it has {count}, counted from 1.")
    return count if device.host.startswith(("Windows", "MME")) else min(highest + highest % 2, count)


def _matches(devices: list[Device], wanted: str | int | None, kind: str) -> list[Device]:
    able = [each for each in devices if (each.inputs if kind == "input" else each.outputs)]
    if wanted is None:
        wanted = sounddevice().default.device[kind]
        cause = "there is no default"
    else:
        cause = f"none is {wanted!r}"
    text = " ".join(str(wanted).lower().split())
    if re.fullmatch(r"-?\d+", text):
        found = [each for each in able if each.number == int(text)]
    else:
        names = {
            each: [" ".join(name.lower().split()) for name in (each.name, each.label, f"{each.name}, {each.host}")]
            for each in able
        }
        in_order = ".*".join(map(re.escape, text.split()))
        found = [each for each in able if text in names[each]]
        found = found or [each for each in able if any(re.search(in_order, name) for name in names[each])]
    if not found:
        raise DeviceError(f"Cannot choose the {kind} device: {cause}. `streamrir devices` lists them.")
    return found


def _partners(devices: list[Device], device: Device) -> list[Device]:
    """Its own outputs. Windows and macOS list them apart, under a name that shares the hardware's."""
    if device.outputs:
        return [device]
    own = _hardware(device)
    others = [each for each in devices if each.outputs and each.host == device.host]
    # MME cuts every name to 31 characters.
    return [
        each for each in others if (name := _hardware(each)) and own and (name.startswith(own) or own.startswith(name))
    ]


def _hardware(device: Device) -> str:
    return re.sub(r"\b(microphone|speakers?|input|output|capture)\b|\W", "", device.name.rpartition(" (")[2].lower())


def _of_best_host(devices: list[Device]) -> list[Device]:
    host = min((each.host for each in devices), key=lambda name: (*HOSTS, name).index(name))
    return [each for each in devices if each.host == host]


def _only(devices: list[Device], flag: str) -> Device:
    if len(devices) > 1:
        listed = ", ".join(f"{each.number} for {each.label}" for each in devices)
        raise DeviceError(f"Several devices fit; give {flag} a number: {listed}.")
    return devices[0]


@dataclass(frozen=True)
class Wiring:
    """Which sockets to use. Channels count from 1."""

    device: str | int | None
    output_device: str | int | None  # when it is not `device`
    input_channels: Sequence[int]
    output_channels: Sequence[int]  # each plays the whole feed
    blocksize: int = 0  # 0 leaves it to the driver
    samplerate: int | None = None  # None is the device's own
    loudspeaker_channels: Sequence[int] = ()  # each plays one channel of it; with neither, nothing plays

    def __post_init__(self) -> None:
        for channel in (*self.input_channels, *self.outputs):
            whole_number("A channel", channel, 1, MAX_CHANNEL)
        whole_number("The number of input channels", len(self.input_channels), 1, MAX_MICS)
        whole_number("blocksize", self.blocksize, 0, MAX_BLOCKSIZE)
        if self.samplerate is not None:
            as_samplerate(self.samplerate)
        if len(set(self.input_channels)) < len(self.input_channels):
            raise InputError(f"An input channel is used twice in {list(self.input_channels)}; give each one job.")
        whole_number("The number of loudspeakers", len(self.loudspeaker_channels), 0, MAX_LOUDSPEAKERS)
        if any(self.outputs.count(channel) > 1 for channel in self.loudspeaker_channels):
            raise InputError(f"An output channel is used twice in {self.outputs}; give each one job.")

    def devices(self) -> tuple[Device, Device | None]:
        return choose_devices(self.device, self.output_device, bool(self.outputs))

    @property
    def outputs(self) -> list[int]:
        return [*self.loudspeaker_channels, *self.output_channels]

    @property
    def loudspeakers(self) -> int:
        return len(self.loudspeaker_channels) or 1
