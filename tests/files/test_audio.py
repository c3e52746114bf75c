import errno
import io
import os
import shutil
import signal
import struct
import subprocess

import numpy as np
import pytest
import soundfile
from scipy.io import savemat

from streamrir import open_run, replay
from streamrir.files import decoder
from streamrir.files.audio import AudioFile
from streamrir.files.pair import FilePair
from streamrir.simulation import white_noise
from tests.scenes import delayed, write_pair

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
    found, notes = read(tmp_path / name)
    np.testing.assert_allclose(found, SIGNAL, atol=tolerance)
    assert notes == []


def clean_bytes(folder, **options):
    soundfile.write(folder / "clean.wav", SIGNAL, 16000, "PCM_16", **options)
    data = (folder / "clean.wav").read_bytes()
    return data, data.index(b"data")


def test_a_broadcast_wav_with_chunks_around_the_audio(tmp_path):
    data, at = clean_bytes(tmp_path)
    body = data[8:at] + b"bext" + struct.pack("<I", 603) + bytes(604) + data[at:] + b"iXML\x08\0\0\0<a></a> "
    (tmp_path / "b.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    found, notes = read(tmp_path / "b.wav")
    assert (len(found), notes) == (len(SIGNAL), [])


@pytest.mark.parametrize("size", [0, 2000, 0xFFFFFFFF, 10**6])
@pytest.mark.parametrize("container", ["WAV", "RF64"])
def test_a_wrong_size_in_the_header_is_mended_and_mentioned(tmp_path, size, container):
    data, at = clean_bytes(tmp_path, format=container)
    at = 28 if container == "RF64" else at + 4
    (tmp_path / "cut.wav").write_bytes(data[:at] + struct.pack("<I", size) + data[at + 4 :])
    found, notes = read(tmp_path / "cut.wav")
    np.testing.assert_allclose(found, SIGNAL, atol=1e-4)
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


def piped(folder, name, *flags):
    """As ffmpeg writes it when it cannot go back to the header: 10 s that fade, so that a variable bit rate falls."""
    if not shutil.which("ffmpeg"):
        pytest.skip("needs ffmpeg")
    sound = np.r_[white_noise(4000), 0.1 * np.sin(np.arange(437000) / 9)]
    soundfile.write(folder / "whole.wav", sound, 44100)
    with (folder / name).open("wb") as output:
        subprocess.run(["ffmpeg", "-v", "error", "-i", folder / "whole.wav", *flags, "-"], stdout=output, check=True)
    return folder / name


@pytest.mark.parametrize(
    "flags",
    [
        ["-f", "flac"],
        ["-q:a", "4", "-f", "mp3"],
        ["-q:a", "4", "-id3v2_version", "0", "-f", "mp3"],
        ["-b:a", "128k", "-f", "mp3"],
        ["-f", "ogg"],
        ["-f", "aiff"],
        ["-f", "w64"],
        ["-f", "au"],
    ],
    ids=" ".join,
)
def test_files_written_to_a_pipe_are_read_to_their_end(tmp_path, flags):
    found, notes = read(piped(tmp_path, f"piped.{flags[-1]}", *flags))
    assert (len(found) / 44100, notes) == (pytest.approx(10.02, abs=0.03), [])
    assert found[-9000:-3000].std() == pytest.approx(0.1 / 2**0.5, rel=0.1)


@pytest.mark.parametrize("kind", ["FLAC", "MP3", "OGG"])
@pytest.mark.parametrize("harm", ["cut", "joined"])
def test_what_is_left_unread_is_named(tmp_path, kind, harm):
    soundfile.write(path := tmp_path / f"a.{kind}", white_noise(441000), 44100)
    data = path.read_bytes()
    if harm == "joined":
        soundfile.write(path, white_noise(441000, seed=1), 44100)
    path.write_bytes(data[: len(data) // 2] if harm == "cut" else data + path.read_bytes())
    found, notes = read(path)
    whole_s = 10 if harm == "cut" else 20
    assert len(found) > 0.45 * whole_s * 44100
    assert len(found) == whole_s * 44100 or f"Only the first {len(found) / 44100:.2f} s" in notes[0]


@pytest.mark.slow
def test_a_riff_file_over_4_gib_is_read_whole(tmp_path):
    soundfile.write(path := tmp_path / "long.wav", np.zeros((10, 8)), 48000, "DOUBLE")
    at, frames = path.read_bytes().index(b"data") + 8, 2**26 + 125
    with path.open("r+b") as file:  # sparse, so it takes no room
        file.seek(at - 4)
        file.write(struct.pack("<I", 64 * frames % 2**32))
        file.seek(at + 64 * (frames - 1))
        file.write(np.full(8, 0.5).tobytes())
    audio = AudioFile(path, [8])
    assert (audio.frames, audio.stats.peaks.tolist()) == (frames, [0.5])


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}, {"oned_as": "column"}])
@pytest.mark.parametrize("name", ["a.mat", "a.dat"])
def test_a_matlab_file_has_its_own_rate_or_is_refused(tmp_path, options, name):
    savemat(tmp_path / name, {"mic": SIGNAL, "fs": 16000.0}, appendmat=False, **options)
    if name == "a.dat" and options:
        with pytest.raises(ValueError, match="is not audio"):
            AudioFile(tmp_path / name)
        return
    assert AudioFile(tmp_path / name).samplerate == 16000
    np.testing.assert_allclose(read(tmp_path / name)[0], SIGNAL, atol=1e-7)
    savemat(tmp_path / name, {"mic": SIGNAL}, appendmat=False, **options)
    with pytest.raises(ValueError, match="no sample rate"):
        AudioFile(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "subtype"), [("m.mp3", None), ("m.ogg", "OPUS"), ("m.wav", "IMA_ADPCM"), ("m.flac", None)]
)
def test_a_lossy_mic_file_is_named(tmp_path, name, subtype):
    soundfile.write(tmp_path / "feed.wav", SIGNAL, 16000)
    soundfile.write(tmp_path / name, SIGNAL, 16000, subtype)
    assert [f"{name} is lossy" in each for each in FilePair(tmp_path / "feed.wav", tmp_path / name).warnings] == [
        True
    ] * (name != "m.flac")


@pytest.mark.parametrize("mishap", ["Ctrl-C", "I/O error", "cut short"])
def test_a_mishap_while_reading_ends_the_run_as_incomplete(tmp_path, monkeypatch, mishap):
    feed, happened = white_noise(80000), []
    pair = write_pair(tmp_path, feed, delayed(feed, 50))

    class Failing(io.FileIO):
        def readinto(self, buffer):
            if (tmp_path / "run").exists() and self.name.name == "mic.wav" and self.tell() > 150_000 and not happened:
                happened.append(mishap)
                if mishap == "I/O error":
                    raise OSError(errno.EIO, "Input/output error")
                os.kill(os.getpid(), signal.SIGINT) if mishap == "Ctrl-C" else os.truncate(self.name, 200_000)
            return super().readinto(buffer)

    monkeypatch.setattr(decoder, "io", type("io", (), {"FileIO": Failing}))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    try:
        with pytest.raises({"Ctrl-C": KeyboardInterrupt, "I/O error": OSError, "cut short": ValueError}[mishap]):
            replay(*pair, tmp_path / "run", taps=64, delay=40)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not open_run(tmp_path / "run").info["complete"]
