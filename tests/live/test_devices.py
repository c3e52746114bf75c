"""Choosing devices in tables as Windows, macOS and Linux give them, and telling dropouts from the audio."""

from types import SimpleNamespace

import numpy as np
import pytest

from streamrir.live import devices
from streamrir.live.devices import Device, channels_to_open, choose_devices
from streamrir.live.recorder import Dropouts
from streamrir.simulation import white_noise

WINDOWS = {
    "MME": [
        ("Microsoft Sound Mapper - Input", 2, 0),
        ("Microphone (Scarlett 4i4 USB Au", 2, 0),
        ("Microphone Array (Realtek(R) Au", 2, 0),
        ("Microsoft Sound Mapper - Output", 0, 2),
        ("Speakers (Scarlett 4i4 USB Audi", 0, 2),
        ("Speakers (Realtek(R) Audio)", 0, 2),
    ],
    "Windows DirectSound": [("Microphone (Scarlett 4i4 USB Audio)", 2, 0), ("Speakers (Scarlett 4i4 USB Audio)", 0, 2)],
    "Windows WASAPI": [
        ("Speakers (Realtek(R) Audio)", 0, 2),
        ("Headphones (Realtek(R) Audio)", 0, 2),
        ("Speakers (Scarlett 4i4 USB Audio)", 0, 4),
        ("Microphone (Scarlett 4i4 USB Audio)", 6, 0),
        ("Microphone Array (Realtek(R) Audio)", 2, 0),
    ],
    "Windows WDM-KS": [("Microphone (Scarlett 4i4 USB)", 6, 0), ("Speakers (Scarlett 4i4 USB)", 0, 4)],
}
MACOS = {
    "Core Audio": [
        ("MacBook Pro Microphone", 1, 0),
        ("MacBook Pro Speakers", 0, 2),
        ("Scarlett 2i2 USB", 2, 2),
        ("UMIK-1", 2, 0),
    ]
}
LINUX = {
    "ALSA": [
        ("Scarlett 2i2 USB: Audio (hw:1,0)", 2, 2),
        ("HDA NVidia: Screen       (hw:3,3)", 0, 2),
        ("Webcam: USB Audio (hw:4,0)", 2, 0),
        ("sysdefault", 128, 128),
        ("default", 32, 32),
    ],
    "JACK Audio Connection Kit": [("system", 2, 2)],
}


@pytest.fixture
def listed(monkeypatch):
    def use(table):
        rows = [(name, host, ins, outs) for host, each in table.items() for name, ins, outs in each]
        found = [Device(number, *row, 48000) for number, row in enumerate(rows)]
        firsts = [next(each.number for each in found if each.host == host and each.inputs) for host in table]
        audio = SimpleNamespace(
            default=SimpleNamespace(device={"input": 0, "output": next(each.number for each in found if each.outputs)}),
            query_hostapis=lambda: [{"default_input_device": each} for each in firsts],
        )
        monkeypatch.setattr(devices, "list_devices", lambda: found)
        monkeypatch.setattr(devices, "sounddevice", lambda: audio)
        return found

    return use


@pytest.mark.parametrize(
    ("table", "wanted", "output", "numbers"),
    [
        (WINDOWS, None, None, (0, 3)),
        (WINDOWS, "Scarlett", None, (11, 10)),
        (WINDOWS, "scarlett mme", None, (1, 4)),
        (WINDOWS, "1", None, (1, 4)),
        (WINDOWS, 13, None, (13, 14)),
        (WINDOWS, "Microphone (Scarlett 4i4 USB Audio)", None, (11, 10)),
        (WINDOWS, "Scarlett", "Speakers Realtek", (11, 8)),
        (WINDOWS, "Scarlett", 5, (1, 5)),
        (WINDOWS, None, "Scarlett", (11, 10)),
        (MACOS, "MacBook", None, (0, 1)),
        (MACOS, "Scarlett", None, (2, 2)),
        (MACOS, "umik", "Scarlett", (3, 2)),
        (LINUX, "default", None, (4, 4)),
        (LINUX, "hw:1,0", None, (0, 0)),
        (LINUX, "system, JACK", None, (5, 5)),
    ],
)
def test_an_input_and_an_output_of_one_host_api(listed, table, wanted, output, numbers):
    listed(table)
    assert tuple(each.number for each in choose_devices(wanted, output, True)) == numbers


@pytest.mark.parametrize("table", [WINDOWS, MACOS, LINUX])
def test_every_name_is_accepted_as_it_is_printed(listed, table):
    for device in listed(table):
        if device.inputs:
            assert choose_devices(device.label, None, False) == (device, None)
        if device.outputs:
            assert choose_devices(None, device.label, True)[1] == device


@pytest.mark.parametrize(
    ("table", "wanted", "output", "words"),
    [
        (WINDOWS, "Realtek", None, "--output-device a number: 8 for Speakers.* 9 for Headphones"),
        (WINDOWS, "Microphone", None, "--device a number"),
        (WINDOWS, 1, 10, "same host API"),
        (WINDOWS, 4, None, "input device: none is 4"),
        (MACOS, "UMIK", None, "UMIK-1 .* no output.*--output-device"),
        (LINUX, "Webcam", None, "no output"),
        (LINUX, "-1", None, "streamrir devices"),
    ],
)
def test_a_choice_that_is_not_clear_is_refused(listed, table, wanted, output, words):
    listed(table)
    with pytest.raises(RuntimeError, match=words):
        choose_devices(wanted, output, True)


@pytest.mark.parametrize(
    ("host", "has", "highest", "opened"),
    [("ALSA", 128, 1, 2), ("ALSA", 8, 3, 4), ("ALSA", 3, 3, 3), ("Core Audio", 1, 1, 1), ("Windows WASAPI", 6, 1, 6)],
)
def test_enough_channels_are_opened_that_none_is_mixed(host, has, highest, opened):
    assert channels_to_open(Device(0, "card", host, has, has, 48000), "input", highest) == opened


@pytest.mark.parametrize("piece", [7, 1440])
def test_a_gap_or_a_jump_counts_once_and_a_quiet_input_not_at_all(piece):
    mic, found = white_noise(48000 * 2)[:, None], []
    mic[:5000] = mic[30000:30256] = 0
    mic[60000:] = np.round(mic[60000:] * np.logspace(0, -9, 36000)[:, None] * 2**15) / 2**15
    dropouts = Dropouts(48000, found.append)
    for start in range(0, len(mic), piece):
        dropouts.hear(mic[start : start + piece])
    dropouts.add_jump(1.5)
    dropouts.add_jump(9)
    assert [(each["time_s"], "gap" in each["kind"]) for each in found] == [
        (pytest.approx(0.625, abs=1e-3), True),
        (9, False),
    ]
