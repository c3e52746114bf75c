"""Which way a head on a turntable turned, by which ear hears first."""

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq

from streamrir.field.field import Field, is_turntable
from streamrir.report.findings import Finding, TurnsClockwise

ANGLES = 24
LEAST_TURN_DEG = 90.0
BAND_HZ = (200, 1500)  # in which a head delays sound without shadowing it
EARLY_S = 0.003  # of the RIRs after their first peak, before the room answers
ONSET_FRACTION = 0.5  # of their highest
LEAST_LEAD_S, MOST_LEAD_S = 2e-4, 1.2e-3  # of one ear over the other, for any head


def mirrored_head(field: Field) -> list[Finding]:
    """A head that faces the loudspeaker at 0 degrees and turns anticlockwise has its right ear nearer at 90."""
    if not is_turntable(field) or field.info["mics"] != 2 or np.ptp(field.path) < LEAST_TURN_DEG:
        return []
    azimuths_deg = field.path.min() + np.linspace(0, min(np.ptp(field.path), 360), ANGLES)
    rirs = field.rir_at(azimuths_deg).reshape(ANGLES, 2, -1, field.info["taps"])[:, :, 0]
    heights = np.abs(rirs).max(axis=(0, 1))
    stop = np.argmax(heights >= ONSET_FRACTION * heights.max()) + round(EARLY_S * field.samplerate)
    size = field.samplerate  # so that a bin is a hertz
    spectra = rfft(rirs[..., :stop], size)
    hertz = rfftfreq(size, 1 / field.samplerate)
    correlations = irfft(spectra[:, 0] * spectra[:, 1].conj() * ((BAND_HZ[0] < hertz) & (hertz < BAND_HZ[1])), size)
    right_leads_s = ((correlations.argmax(axis=1) + size // 2) % size - size // 2) / field.samplerate
    radians = np.radians(azimuths_deg)
    basis = np.column_stack([np.sin(radians), np.cos(radians), np.ones(ANGLES)])
    sideways_s, frontal_s, _ = np.linalg.lstsq(basis, right_leads_s)[0]
    return [TurnsClockwise()] if max(LEAST_LEAD_S, abs(frontal_s)) < -sideways_s < MOST_LEAD_S else []
