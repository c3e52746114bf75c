"""Sound before tap 0, as a linear-phase equaliser makes. The bands model it, and the RIRs lack it, so it is error."""

from scipy.fft import rfft

from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import moving_average, power
from streamrir.methods.subband.filter_bank import FilterBank

FINER = 3  # frequencies to a band, so that the transform is longer than the precursors


def precursor_spectra(bank: FilterBank, band_taps: Array, lead: int) -> Array:
    """(..., bands): the power in the `lead` samples before tap 0, of (..., loudspeakers, bands, count).

    With no sound there, it is still about as much as the bands' error in the first taps.
    """
    sounds = bank.synthesise_taps(band_taps, 0, lead)
    powers = power(rfft(sounds, 2 * FINER * (bank.bands - 1))).sum(axis=-2)
    return moving_average(powers, FINER // 2)[..., ::FINER]
