import numpy as np
import pytest

from streamrir.dsp.mdct import cell_powers, inverse_mdct, mdct
from streamrir.simulation import white_noise


@pytest.mark.parametrize("hop", [2, 6, 32])
def test_it_is_an_orthonormal_basis_of_windowed_cosines(hop):
    basis = mdct(np.eye(5 * hop), hop)  # (samples, frames, bins)
    np.testing.assert_allclose(inverse_mdct(basis), np.eye(5 * hop), atol=1e-12)
    places = np.arange(2 * hop) + 0.5
    window = np.sin(np.pi / 2 * np.sin(np.pi * places / (2 * hop)) ** 2)
    cosines = np.cos(np.pi / hop * np.outer(places - hop / 2, np.arange(hop) + 0.5))
    first = 2 * hop - hop // 2
    np.testing.assert_allclose(
        basis[first : first + 2 * hop, 2], (2 / hop) ** 0.5 * window[:, None] * cosines, atol=1e-12
    )


def test_the_powers_are_those_of_the_cells_on_average():
    noise = np.diff(white_noise(16 * 4000 + 1))
    np.testing.assert_allclose(cell_powers(noise, 16).mean(axis=0)[2:], np.mean(mdct(noise, 16) ** 2, 0)[2:], rtol=0.15)
