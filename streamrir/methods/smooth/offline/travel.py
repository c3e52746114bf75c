"""How far the microphone has gone at each time, and the ρ of `prior` between any two times."""

from typing import NamedTuple

import numpy as np

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import Array
from streamrir.methods.smooth import prior

ROUGH_PACE = 3.0  # times the speed
SERIES_BELOW = 0.5  # radians; there a difference of products would lose sin φ to rounding


class Travel(NamedTuple):
    times_s: Array
    distances_m: Array
    roughness: float = 0.0  # the share of the field that changes faster than it should, as when the microphone shakes

    def scaled(self, factor: float) -> "Travel":
        return self._replace(distances_m=factor * self.distances_m)

    def coherence(self, hertz: float, times_s: Array, others_s: Array) -> Array:
        """ρ, as (times, others)."""
        rows, columns = (
            prior.phases(hertz, np.interp(each, self.times_s, self.distances_m)) for each in (times_s, others_s)
        )
        rho = np.zeros((len(rows), len(columns)), np.float32)
        _add_sincs(1 - self.roughness, rows, columns, rho)
        if self.roughness:
            _add_sincs(self.roughness, ROUGH_PACE * rows, ROUGH_PACE * columns, rho)
        return rho


@compiled("void(f4, f8[::1], f8[::1], f4[:, ::1])", allocates=True)
def _add_sincs(share: float, rows: Array, columns: Array, out: Array) -> None:
    """out += share · sin(a − b) / (a − b), with no sine in the inner loop: sin(a − b) = sin a cos b − cos a sin b."""
    sines, cosines = np.zeros(len(columns), np.float32), np.zeros(len(columns), np.float32)
    for at in range(len(columns)):
        sines[at], cosines[at] = np.sin(columns[at]), np.cos(columns[at])
    one, sixth, twentieth, forty_second = np.float32(1), np.float32(1 / 6), np.float32(1 / 20), np.float32(1 / 42)
    for row in range(len(rows)):
        own, sine, cosine, target = rows[row], np.float32(np.sin(rows[row])), np.float32(np.cos(rows[row])), out[row]
        for at in range(len(columns)):
            phase = np.float32(own - columns[at])
            square = phase * phase
            near = one - square * sixth * (one - square * twentieth * (one - square * forty_second))
            far = (sine * cosines[at] - cosine * sines[at]) / phase
            target[at] += share * (near if abs(phase) < np.float32(SERIES_BELOW) else far)
