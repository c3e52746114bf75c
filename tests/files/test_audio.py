import struct

import numpy as np
import pytest
import soundfile

from streamrir.files.audio import AudioFile
from streamrir.simulation import white_noise

SIGNAL = white_noise(20000)


def read(path):
    audio = AudioFile(path)
    return np.concatenate(list(audio.blocks(audio.samplerate)))[:, 0], audio.warnings


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        ("8 bit.wav", {"subtype": "PCM_U8"}, 1e-2),
        ("prise à côté.WAV", {"subtype": "PCM_16"}, 1e-4),
        ("24.wav", {"subtype": "PCM_24", "format": "WAVEX"}, 1e-6),
        ("32.wav", {"subtype": "PCM_32", "endian": "BIG"}, 1e-6),
        ("double.wav", {"subtype": "DOUBLE"}, 1e-6),
        ("long.wav", {"subtype": "FLOAT", "format": "RF64"}, 1e-6),
        ("packed.flac", {"subtype": "PCM_24"}, 1e-6),
    ],
)
def test_formats_read_as_the_clean_file(tmp_path, name, options, tolerance):
    soundfile.write(tmp_path / name, SIGNAL, 16000, **options)
    signal, notes = read(tmp_path / name)
    np.testing.assert_allclose(signal, SIGNAL, atol=tolerance)
    assert notes == []


def clean_bytes(folder, **options):
    soundfile.write(folder / "clean.wav", SIGNAL, 16000, "PCM_16", **options)
    data = (folder / "clean.wav").read_bytes()
    return data, data.index(b"data")


def test_a_broadcast_wav_with_chunks_around_the_audio(tmp_path):
    data, at = clean_bytes(tmp_path)
    body = data[8:at] + b"bext" + struct.pack("<I", 603) + bytes(604) + data[at:] + b"iXML\x08\0\0\0<a></a> "
    (tmp_path / "b.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    signal, notes = read(tmp_path / "b.wav")
    assert (len(signal), notes) == (len(SIGNAL), [])


@pytest.mark.parametrize("size", [0, 2000, 0xFFFFFFFF, 10**6])
@pytest.mark.parametrize("container", ["WAV", "RF64"])
def test_a_wrong_size_in_the_header_is_mended_and_mentioned(tmp_path, size, container):
    data, at = clean_bytes(tmp_path, format=container)
    at = 28 if container == "RF64" else at + 4
    (tmp_path / "cut.wav").write_bytes(data[:at] + struct.pack("<I", size) + data[at + 4 :])
    signal, notes = read(tmp_path / "cut.wav")
    np.testing.assert_allclose(signal, SIGNAL, atol=1e-4)
    assert "header of cut.wav" in notes[0]


def test_unusable_files_are_refused_by_name_and_cause(tmp_path):
    (tmp_path / "empty.wav").touch()
    (tmp_path / "folder.wav").mkdir()
    (tmp_path / "text.wav").write_text("not audio at all")
    soundfile.write(tmp_path / "short.wav", [], 16000)
    soundfile.write(tmp_path / "nan.wav", np.r_[SIGNAL, np.nan], 16000, "FLOAT")
    causes = {
        "empty": "is empty",
        "folder": "is a folder",
        "text": "is not audio",
        "missing": "does not exist",
        "short": "holds no audio",
        "nan": r"holds nan .* sample 20000 \(1.250 s\)",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=f"{name}.wav {cause}"):
            AudioFile(tmp_path / f"{name}.wav")
    with pytest.raises(ValueError, match="no channel 2"):
        AudioFile(tmp_path / "nan.wav", [2])
