"""Within a wavelength of a loudspeaker the field changes faster from place to place than any wave that travels.

At a distance b from the path its spatial spectrum falls as exp(−κ b), at every frequency. The modes must reach so far.
"""

import numpy as np

from streamrir.field.fit.band import Band
from streamrir.field.log.bands import TELLING, TestBands, held_out_error
from streamrir.field.scan import Scan
from streamrir.motion.log import Log

TEST_HZ = (60.0, 200.0)  # where waves that travel need few modes; the lower may be lost in rumble
WAVENUMBERS = 8 * 1.6 ** np.arange(7)  # κ, in radians a metre, for loudspeakers from half a metre to 3 cm away
PLAINLY = 2.0  # times better, that a κ must predict what is held out
GOOD_ENOUGH = 1e-4  # of the band's power


def with_near_field(scan: Scan, log: Log) -> Scan:
    test_bands = TestBands(scan).opening
    return scan._replace(near_field=max(_needed(test_bands.near(each), log) for each in TEST_HZ))


def _needed(band: Band, log: Log) -> float:
    """The least κ that predicts as well as any."""
    errors = [held_out_error(band, log)]
    for wavenumber in WAVENUMBERS:
        if errors[-1] < GOOD_ENOUGH or (len(errors) > 2 and TELLING * errors[-1] > errors[-3]):
            break
        errors.append(held_out_error(band._replace(scan=band.scan._replace(near_field=wavenumber)), log))
    if PLAINLY * min(errors) > errors[0]:
        return 0.0
    return float(WAVENUMBERS[np.argmax(np.array(errors[1:]) < TELLING * min(errors))])
