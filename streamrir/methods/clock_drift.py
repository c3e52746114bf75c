"""Two clocks that drift apart delay a whole response alike, which shows as a phase slope in its corrections.

The frequency-domain filters fit that slope in each block, and add a part of it to the delay by which they advance their
weights: a first-order loop on the sample-rate offset.
"""

from streamrir.jit import also_compiled

MAX_DRIFT = 1e-3  # clocks are at most a few hundred ppm apart


@also_compiled
def corrected_drift(drift: float, correction: float, block: int) -> float:
    """Both are in samples a block."""
    return min(max(drift + correction, -MAX_DRIFT * block), MAX_DRIFT * block)
