"""Load PortAudio, and choose devices and channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamrir.basics.errors import DeviceError, InputError
from streamrir.basics.signals import MAX_LOUDSPEAKERS, MAX_MICS, as_samplerate, whole_number

NO_DEVICE = "No audio device was found. Plug in an interface or start your audio server, then try again."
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


class Device(NamedTuple):
    number: int
    name: str
    host: str
    inputs: int
    outputs: int
    samplerate: int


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


def find_device(wanted: str | int | None, kind: str, channel: int) -> Device:
    """The "input" or "output" device with this number or part of a name, which must have `channel`."""
    devices = list_devices()
    try:
        chosen = int(wanted) if isinstance(wanted, str) and wanted.isdecimal() else wanted
        device = devices[sounddevice().query_devices(chosen, kind)["index"]]
    except (ValueError, sounddevice().PortAudioError) as error:
        cause = "there is no default" if wanted is None else " ".join(str(error).split())
        raise DeviceError(f"Cannot choose the {kind} device: {cause}. `streamrir devices` lists them.") from None
    count = device.inputs if kind == "input" else device.outputs
    if channel > count:
        raise DeviceError(f"{device.name} has no {kind} channel {channel}; it has {count}, counted from 1.")
    return device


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

    @property
    def outputs(self) -> list[int]:
        return [*self.loudspeaker_channels, *self.output_channels]

    @property
    def loudspeakers(self) -> int:
        return len(self.loudspeaker_channels) or 1
