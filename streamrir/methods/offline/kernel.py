"""The kernel along the path: the diffuse-field coherence ρ of `prior`, between any two times.

A diffuse field is plane waves from every side, and along a short path a few of them are enough:

    sin(a − b) / (a − b) = ∫₀¹ cos u a cos u b + sin u a sin u b du ≈ B(a) · B(b)

by Gauss–Legendre quadrature. So ρ = Bᵀ B, and a product with it goes through those few waves. In machine learning they
are quadrature Fourier features (Mutný and Krause 2018).
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from streamrir.dsp.signals import TINY, Array
from streamrir.methods.subband import prior

ROUGH_PACE = 3.0  # times the speed
EXTRA_WAVES = 1.8  # times the cube root of the phase, beyond the one for every 4 radians; ρ is then within 1e-5


class DiffuseKernel(NamedTuple):
    """By how far the microphone has gone at each time."""

    times_s: Array
    distances_m: Array
    roughness: float = 0.0  # the fraction of the field that changes too fast, as when the microphone shakes

    def moving_fractions(self, times_s: Array) -> Array:
        """At each time, the square of the speed over the usual one in motion, up to 1."""
        squares = np.interp(times_s, self.times_s[1:], np.diff(self.distances_m) / np.diff(self.times_s)) ** 2 + TINY
        return np.minimum(squares * squares.sum() / (squares @ squares), 1)

    def scaled(self, factor: float) -> "DiffuseKernel":
        return self._replace(distances_m=factor * self.distances_m)

    def distances_at(self, times_s: Array) -> Array:
        return np.asarray(np.interp(times_s, self.times_s, self.distances_m))

    def speeds_m_s(self, times_s: Array) -> Array:
        """Between each time and the next."""
        return np.diff(self.distances_at(times_s)) / np.diff(times_s)

    def waves(self, hertz: float, times_s: Array) -> Array:
        """B, as (waves, times)."""
        return self.waves_along(hertz, self.distances_at(times_s))

    def waves_along(self, hertz: float, distances_m: Array) -> Array:
        radians_a_metre = float(prior.phases(hertz, 1.0))
        first_m, last_m = self.distances_m[[0, -1]].tolist()
        counts = (_count(pace * radians_a_metre * (last_m - first_m)) for pace in (1, ROUGH_PACE))
        paces, sizes = _quadrature(*counts, self.roughness)
        phases = radians_a_metre * (distances_m - (first_m + last_m) / 2)
        turned = paces * phases.astype(np.float32)
        return np.concatenate([sizes * np.cos(turned), sizes * np.sin(turned)])


AT_REST = DiffuseKernel(np.arange(2.0), np.zeros(2))


def _count(whole_phase: float) -> int:
    count = int(whole_phase / 4 + EXTRA_WAVES * whole_phase ** (1 / 3)) + 2
    return count + -count % (1 + count // 32)  # long rules take a while to find, so fewer are used


@lru_cache(maxsize=1024)
def _quadrature(smooth: int, rough: int, roughness: float) -> tuple[Array, Array]:
    """u and the root of its weight, each as (waves / 2, 1)."""
    parts = [_nodes(smooth) * [[1], [1 - roughness]]]
    if roughness:
        parts.append(_nodes(rough) * [[ROUGH_PACE], [roughness]])
    paces, weights = np.hstack(parts, dtype=np.float32)[:, :, None]
    return paces, np.sqrt(weights)


@cache
def _nodes(count: int) -> Array:
    return np.array(roots_legendre(2 * count))[:, count:]
