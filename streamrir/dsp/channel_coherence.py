"""How alike the feed's channels are. Where they are, the loudspeakers' RIRs cannot be told apart.

This is the non-uniqueness problem of multichannel echo cancellation (Benesty, Morgan and Sondhi 1998).

At each frequency the channels' coherences make a matrix. Its eigenvalues λ are 1 for independent channels, and a mix of
the RIRs that belongs to a small one is excited only λ times as much.
"""

import numpy as np
from scipy.fft import rfft

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import fade

FRAME_BLOCKS, HOP_BLOCKS = 8, 4  # long, so that a copy which is a few milliseconds late is still a copy
BANDS, BINS_A_BAND = 64, 3  # spread over the spectrum
SHRINKAGE = 0.6  # toward independence, to the power of the frames; in the first few, any channels look alike


class ChannelCoherence:
    def __init__(self, loudspeakers: int, block: int, forgetting: float) -> None:
        """`forgetting` is for a block."""
        self._forgetting = forgetting**HOP_BLOCKS
        self._blocks = 0
        self._frames = 0
        self._recent = np.zeros((loudspeakers, FRAME_BLOCKS * block), np.float32)
        self._window = fade(FRAME_BLOCKS * block // 2, 0, FRAME_BLOCKS * block // 2)
        firsts = np.linspace(0.02, 0.8, BANDS) * len(self._window) / 2
        self._bins = firsts.astype(int)[:, None] + np.arange(BINS_A_BAND)
        self._sums = np.zeros((BANDS, loudspeakers, loudspeakers), complex)
        self.eigenvalues = np.ones((BANDS, loudspeakers))  # rising

    def update(self, feed: Array) -> None:
        """Take a (loudspeakers, block) block."""
        if len(feed) == 1:
            return
        self._recent = np.concatenate([self._recent[:, feed.shape[1] :], feed], axis=1)
        self._blocks = self._blocks + 1
        if self._blocks % HOP_BLOCKS or not self._recent.any():
            return
        spectra = rfft(self._recent * self._window)[:, self._bins].transpose(1, 0, 2).astype(complex)
        self._sums = self._forgetting * self._sums + spectra @ spectra.conj().mT
        self._frames = self._frames + 1
        sizes = np.sqrt(self._sums.diagonal(0, 1, 2).real + TINY)
        coherences = self._sums / sizes[:, None] / sizes[:, :, None] * (1 - SHRINKAGE**self._frames)
        np.einsum("bii->bi", coherences)[:] = 1
        self.eigenvalues = np.maximum(np.linalg.eigvalsh(coherences), TINY)

    def unknown_fractions(self, error_fractions: Array) -> Array:
        """Of each microphone's RIRs, given the fractions that would be unknown if the channels were independent."""
        return np.minimum(error_fractions[:, None, None] / self.eigenvalues, 1).mean(axis=(1, 2))
