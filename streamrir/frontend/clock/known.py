"""What is known of the mic's clock before a run."""

from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

from streamrir.dsp.signals import Channels
from streamrir.frontend.clock.meter import ClockMeter
from streamrir.frontend.delay.aligner import AlignedBlock
from streamrir.report.errors import InputError
from streamrir.report.findings import ClocksDrift, ClocksUnknown, Finding, SweepMayDrift
from streamrir.settings import MAX_CLOCK_PPM, Settings

AUTO = "auto"


class Clock(NamedTuple):
    ppm: float | None = None  # by which it runs fast, which is taken out; None if that is not known
    findings: tuple[Finding, ...] = ()
    is_watched: bool = False  # it is measured during the run, for a warning
    is_given: bool = False  # by the user or by a live run, so that no scan may refine it

    @property
    def ratio(self) -> float:
        """Of its samples to the feed's."""
        return 1 + 1e-6 * (self.ppm or 0)

    def faster(self, more_ppm: float) -> "Clock":
        """As a scan has shown it to be."""
        ppm = (self.ppm or 0) + more_ppm
        return Clock(ppm, (ClocksDrift(ppm, is_taken_out=True),))

    @property
    def error_fraction(self) -> float:
        """Of the RIRs' energy, that no method can know of. Within one octave it is little more than a delay."""
        return max((each.error_fraction for each in self.findings if isinstance(each, SweepMayDrift)), default=0.0)


def given_clock(ppm: object) -> Clock | None:
    """None if it is to be measured."""
    if isinstance(ppm, str) and ppm.lower() == AUTO:
        return None
    if isinstance(ppm, bool) or not isinstance(ppm, Real) or not abs(float(ppm)) <= MAX_CLOCK_PPM:
        most = f"{MAX_CLOCK_PPM:g}"
        raise InputError(f"The clock's drift must be auto or a number of ppm from -{most} to {most}, not {ppm!r}.")
    return Clock(float(ppm))


def measured_clock(blocks: Iterable[AlignedBlock], settings: Settings, channels: Channels) -> Clock:
    """From as many lined-up blocks as it takes."""
    meter = ClockMeter(settings.samplerate, channels, settings.is_still)
    for block in blocks:
        meter.update(block.recent_feed(len(block.mic)), block)
        if meter.is_done:
            break
    meter.measure()
    if rate := meter.rate:
        return Clock(rate.ppm, ((ClocksDrift(rate.ppm, is_taken_out=True),) if rate.ppm else ()))
    return Clock(None, (ClocksUnknown(),))
