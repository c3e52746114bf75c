"""An echo from beyond the lags that a field models, such as a far building's or a delay loudspeaker's.

The fit takes it for noise, and so for something that a longer scan averages away. But it still follows the feed.
"""

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import correlate

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import power
from streamrir.field.fit.band import Band
from streamrir.field.fit.regression import BandRegression
from streamrir.report.findings import Finding, LateEcho
from streamrir.settings import LONGEST_RIR_S

MOST_MODES = 40  # of a band that is asked; with more, an echo hardly stands out from what they fit by chance
FLOOR_S = 0.2  # over which the median is the noise's
PLAIN_SPREADS = 8.0  # by which a lag must stand out from that
LEAST_FRACTION = 1e-4  # of the mic's energy, that is worth a word


def late_powers(band: Band, regression: BandRegression) -> Array:
    """At each later lag, the part of the band's power that the feed explains of what the fit has left."""
    scan = band.scan
    stretch, residual = regression.first_residual()
    lags = round(LONGEST_RIR_S / scan.step_s) - scan.taps
    if lags < 2 * FLOOR_S / scan.step_s or stretch.regressors.modes.shape[1] > MOST_MODES:
        return np.zeros(max(lags, 0))
    feeds = scan.rows_of(
        band.number, band.mic, stretch.rows[0] - scan.taps - lags + 1, stretch.rows[-1] - scan.taps + 1
    ).feeds
    by_mode = np.linalg.qr(stretch.regressors.modes)[0].T * residual
    products = np.array([[correlate(feed, each, "valid", "fft") for each in by_mode] for feed in feeds.T])
    return np.asarray(
        power(products).sum(axis=(0, 1))[::-1] / (len(residual) * scan.feed_power(band.number) / len(feeds.T))
    )


def late_echo(fractions: Array, first_s: float, step_s: float) -> list[Finding]:
    """From the mean `late_powers` of the bands that were asked."""
    if not fractions.any():
        return []
    floors = median_filter(fractions, round(FLOOR_S / step_s))
    excess = fractions - floors
    excess *= excess > PLAIN_SPREADS * np.median(np.abs(excess) / (floors + TINY)) * floors
    if excess.sum() < LEAST_FRACTION:
        return []
    return [LateEcho(first_s + step_s * float(excess.argmax()), float(min(excess.sum(), 1)))]
