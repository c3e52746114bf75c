"""A floor of noise under a decay, and a microphone's calibration."""

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import butter, freqz, lfilter

from streamrir import misalignment_db
from streamrir.files.calibration import read_calibration
from streamrir.results.parameters import TOO_NOISY, TOO_SHORT, parameters
from streamrir.simulation import white_noise
from tests.scenes import RATE, ROOT, command, succeeded

KNOWN_DB = np.full(8, -60.0)


def decay(decay_s, seed):
    rir = white_noise(RATE, 1, seed) * 10 ** (-3 * np.arange(RATE) / RATE / decay_s)
    return np.r_[np.zeros(40), 5, rir[41:]]


@pytest.mark.parametrize(("decay_s", "floor_db"), [(0.3, -50), (0.5, -45), (0.2, -60)])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_floor_of_noise_changes_no_parameter(decay_s, floor_db, seed):
    clean = decay(decay_s, seed)
    noisy = clean + white_noise(RATE, 10 ** (floor_db / 20), 9 + seed)
    for found, true in zip(*(parameters(each, RATE, KNOWN_DB, 0)[2:] for each in (noisy, clean)), strict=True):
        for name, (number, _) in true.items():
            assert found[name].number == pytest.approx(number, **{"rel": 0.05} if name.endswith("_s") else {"abs": 0.3})


def test_a_floor_too_high_for_t20_is_named():
    noisy = decay(0.3, 0) + white_noise(RATE, 10 ** (-29 / 20), 9)
    found = parameters(noisy, RATE, KNOWN_DB, 0)[5]
    assert found["t20_s"].reason == TOO_NOISY
    assert found["edt_s"].number == pytest.approx(0.3, rel=0.15)


def test_an_uneven_floor_is_named_too_and_a_decay_that_is_cut_off_is_not_taken_for_one():
    swelling = white_noise(RATE, 0.03, 9) * np.linspace(1, 3, RATE)
    dry = np.r_[np.zeros(40), 30, decay(0.15, 0)[41:] / 4]
    reasons = [
        {each["t20_s"].reason for each in parameters(rir, RATE, KNOWN_DB, 0)} for rir in (dry + swelling, decay(3, 0))
    ]
    assert (TOO_SHORT in reasons[0], TOO_NOISY in reasons[0], reasons[1]) == (False, True, {TOO_SHORT})


@pytest.mark.parametrize(
    ("title", "line"),
    [
        ('"Sens Factor =-1.378dB, SERNO: 7000001"\r\n', "{:.3f}\t{:.4f}\r\n"),
        ("*1000Hz\t-38.3\n\n", "{:.3f} {:.4f} 0.0\n"),
        ("Hz,dB\n", "{:.3f},{:.4f}\n"),
    ],
)
def test_a_calibration_undoes_its_microphone(tmp_path, title, line):
    zeros, poles = butter(1, 1500, "high", fs=RATE)
    zeros, hertz = 0.6 * poles + zeros, np.geomspace(10, RATE / 2, 300)
    gains_db = 20 * np.log10(abs(freqz(zeros, poles, hertz, fs=RATE)[1]))
    (tmp_path / "mic.txt").write_text(title + "".join(map(line.format, hertz, gains_db)), newline="")
    rir = decay(0.3, 0)
    assert (
        misalignment_db(read_calibration(tmp_path / "mic.txt").taken_out(lfilter(zeros, poles, rir), RATE), rir) < -50
    )


@pytest.mark.parametrize("text", ["", "20 94.0\n1000 95.1\n", "1000 0\n20 1\n", "20\n30\n"])
def test_what_is_no_calibration_is_refused(tmp_path, text):
    (tmp_path / "mic.txt").write_text(text)
    with pytest.raises(ValueError, match="calibration"):
        read_calibration(tmp_path / "mic.txt")


@pytest.mark.slow
def test_export_and_analyse_take_a_calibration(tmp_path):
    (tmp_path / "mic.txt").write_text("20 6.0206\n20000 6.0206\n")
    field, calibration = ROOT / "tests/files/field1", ["--calibration", tmp_path / "mic.txt"]
    for name, flags in (("a", []), ("b", calibration)):
        succeeded(command("export", field, "-o", tmp_path / f"{name}.mat", *flags))
    np.testing.assert_allclose(
        *(gain * loadmat(tmp_path / f"{name}.mat")["rirs"] for name, gain in (("a", 1), ("b", 2))), atol=1e-6
    )
    (tmp_path / "mic.txt").write_text("20 0\n480 0\n500 -30\n520 0\n")  # its correction rings
    tables = [
        succeeded(command("analyse", field, "-o", tmp_path / "a.csv", "--force", *each)).stdout
        for each in ([], calibration)
    ]
    assert tables[0] != tables[1]
