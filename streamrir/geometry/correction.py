"""What the sound says of a log that it roughly bears out: which rows are wrong, and whether the others drift."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from streamrir.dsp.signals import Array
from streamrir.geometry.tracing import Trace
from streamrir.motion.log import Log
from streamrir.motion.path import MicPath

DRIFT_FRAMES = 75  # over which a drift is about straight; rows may be wrong for up to half as long
WRONG_ERRORS = 5.0  # times the sound's error, and the log's usual miss, by which a wrong row stands out (Hampel 1974)
WIDER_FRAMES = 1  # on each side of those, as a frame blurs the time
AGREES = 2.0  # times its own error, within which the sound cannot claim to know better


class Comparison(NamedTuple):
    """Of a trace in the log's axes with the log, in the frames that have both."""

    times_s: Array
    misses_m: Array  # (frames, 3): from the log to the trace
    errors_m: Array  # of the trace

    @classmethod
    def of(cls, trace: Trace, log: Log) -> "Comparison":
        has_both = trace.is_locked & log.covers(trace.times_s)
        times_s = trace.times_s[has_both]
        return cls(times_s, trace.places_m[has_both] - log.at(times_s), trace.errors_m[has_both])

    @property
    def miss_m(self) -> float:
        """RMS."""
        return float(np.linalg.norm(self.misses_m) / np.sqrt(len(self.times_s)))

    @property
    def agrees(self) -> bool:
        return bool(np.linalg.norm(self.misses_m) < AGREES * np.linalg.norm(self.errors_m))

    def are_wrong(self, log: Log) -> Array:
        """For each of its rows."""
        drifts_m = median_filter(self.misses_m, (DRIFT_FRAMES, 1), mode="mirror")
        strays_m = np.linalg.norm(self.misses_m - drifts_m, axis=1)
        is_wrong = strays_m > WRONG_ERRORS * np.maximum(self.errors_m, np.quantile(strays_m, 0.75))
        is_wrong = maximum_filter1d(is_wrong, 2 * WIDER_FRAMES + 1)
        return np.interp(log.mic_s(log.rows.times_s), self.times_s, is_wrong, 0, 0) > 0.5


def fused(trace: Trace, log: Log) -> Trace:
    """The log's own rows if the sound agrees with them, and else the trace. That fills the log's gaps either way."""
    comparison = Comparison.of(trace, log)
    is_logged = log.covers(trace.times_s)
    if not comparison.agrees:
        errors_m = np.where(is_logged & ~trace.is_locked, comparison.miss_m, trace.errors_m)
        return trace._replace(errors_m=errors_m)
    rows_s = log.mic_s(log.rows.times_s)
    is_within = (rows_s >= 0) & (rows_s <= trace.times_s[-1])
    error_m = min(comparison.miss_m, float(np.median(comparison.errors_m)))
    logged = rows_s, log.rows.values, np.full(len(rows_s), error_m), np.ones(len(rows_s), bool)
    joined_m = trace.places_m - MicPath(comparison.times_s, comparison.misses_m).at(trace.times_s)
    filled = trace._replace(places_m=joined_m)
    columns = [np.concatenate([a[is_within], b[~is_logged]]) for a, b in zip(logged, filled, strict=True)]
    order = np.unique(columns[0].round(5), return_index=True)[1]
    return Trace(*(each[order] for each in columns))
