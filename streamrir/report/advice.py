"""Findings in words, each with its remedy. A warning needs action, and a note does not."""

import math
from collections.abc import Iterable

from streamrir.report import findings
from streamrir.report.findings import Finding

MOST_LISTED = 6  # spans in one message
NOMINAL_KELVIN, ZERO_CELSIUS = 293.15, 273.15  # at which sound has the speed that is assumed
WHY_UNKNOWN = {
    "still": "the microphone hardly moved. Wave it through half a metre or so, in every direction.",
    "fast": "the microphone moved too fast. Keep to about 0.3 m/s, which is a slow sweep of the hand.",
    "narrow": "too little treble was heard at each moment. Play white or pink noise, well above the room's own.",
    "dead": "there are too few clear reflections. Stand further from the loudspeaker, or add more loudspeakers.",
    "symmetric": (
        "the room sounds the same on both sides of its middle, and the path touches that. Move the loudspeaker 30 cm "
        "from midway between two walls, or between floor and ceiling; or keep the microphone to one side."
    ),
    "unclear": (
        "no one set of reflections fits it. Play noise, move at about 0.3 m/s, cross your own path often within half "
        "a metre, do not turn the microphone, and keep everything else still."
    ),
}


def warnings_of(found: Iterable[Finding]) -> list[str]:
    return [_words(each) for each in found if _needs_action(each)]


def notes_of(found: Iterable[Finding]) -> list[str]:
    return [_words(each) for each in found if not _needs_action(each)]


def _needs_action(finding: Finding) -> bool:
    if isinstance(finding, findings.PeriodicFeed):
        return finding.is_too_short or finding.aliased_above_hz is not None
    if isinstance(finding, findings.ClocksDrift):
        return not finding.is_taken_out
    limits = findings.LimitedByReverberation | findings.LimitedBySweep | findings.NotMeasured
    assumptions = findings.ClocksUnknown | findings.SweepHidesClocks | findings.TakenAsStill
    of_log = findings.RowsLeftOut | findings.LogGaps | findings.LogCorrected | findings.LogAgrees
    of_path = findings.LogUnchecked | findings.LogScaleDiffers | findings.AxesGuessed
    return not isinstance(finding, findings.RouteMoved | limits | assumptions | of_log | of_path)


def _words(finding: Finding) -> str:
    match finding:
        case findings.WaypointMismatch(waypoint):
            return _route_does_not_fit(f"the RIR of waypoint {waypoint + 1} is not what the microphone heard there")
        case findings.WaypointReachedEarly(waypoint):
            return _route_does_not_fit(f"the microphone reached waypoint {waypoint + 1} early")
        case findings.RouteLatenciesDiffer():
            return (
                "The route's RIRs hold different latencies, so they were lined up at the direct sound. For true "
                "arrival times, measure them with --loopback-channel or --distance."
            )
        case findings.RouteMoved(samples):
            return f"The route's RIRs were moved by {samples:+d} samples to line up with the recording."
        case findings.RouteScaled(gain):
            flipped = ", with the polarity reversed" if gain < 0 else ""
            gain_db = 20 * math.log10(abs(gain))
            return (
                f"The route's RIRs were scaled by {gain_db:+.1f} dB to fit the recording{flipped}. If levels "
                "matter to you, measure them with the gains and cables that you record with."
            )
        case findings.LimitedByReverberation():
            return (
                "Reverberation limits the accuracy of the adaptive method here. --method smooth is far more accurate "
                "in such a room, and with --lag 0.4 it also runs live."
            )
        case findings.LimitedBySweep():
            return (
                "The feed is a sweep, which the adaptive method follows poorly. --method smooth is far more accurate "
                "with it."
            )
        case findings.SweptOnce():
            return (
                "The feed sweeps through each frequency only once, so no estimate but a still microphone's can hold "
                "them all. If it was still, use --method smooth --speed 0 with no lag. If not, play noise, or repeat "
                "the sweep."
            )
        case findings.FeedLooped():
            return (
                "The mic holds the feed more than once, as if it was played in a loop, and only one of those times "
                "is used. Give a feed with all that was played: the file repeated as often."
            )
        case findings.TakenAsStill():
            return "The feed is a single sweep, which cannot show motion, so the microphone is taken to be still."
        case findings.SweepCutShort(start_s, end_s):
            faults = [f"begins {start_s:.2f} s after the sweep does"] if start_s else []
            faults += [f"ends {end_s:.2f} s before the sweep does"] if end_s else []
            return (
                f"The mic's recording {' and '.join(faults)}, so some frequencies are missing. Start the recorder "
                "first, and stop it when the room has fallen silent."
            )
        case findings.NotMeasured(spans_hz):
            return (
                f"Not measured: {', '.join(_span(*each) for each in spans_hz)}. The feed or the recording holds too "
                "little there, so the RIRs are near zero, and the uncertainty counts what they lack."
            )
        case findings.ChannelsAlike():
            return (
                "The feed's channels are too alike to tell the loudspeakers' RIRs apart; only their joint echo is "
                "known. Play independent signals, or one loudspeaker at a time."
            )
        case findings.PeriodicFeed():
            return _limits_of(finding)
        case findings.ClocksDrift(ppm, is_taken_out=True):
            return f"The mic's clock runs {_pace(ppm)} beside the feed's. That was taken out, so the RIRs do not slide."
        case findings.ClocksDrift(ppm):
            return (
                f"The mic's clock runs {_pace(ppm)} beside the feed's, so the RIRs slide along their taps. Play and "
                f"record on one device, or replay with --clock-ppm {ppm:.1f}."
            )
        case findings.ClocksUnknown():
            return (
                "The sound does not tell whether feed and mic share a clock; if not, the RIRs slide. To have that "
                "measured, rest the microphone for a second while noise plays. If they do, give --clock-ppm 0."
            )
        case findings.SweepHidesClocks():
            return (
                "One sweep does not tell whether feed and mic share a clock, and the uncertainty assumes that they do. "
                "With two devices, repeat the sweep or play noise, so that the drift can be taken out."
            )
        case findings.SweepMayDrift(ppm):
            return (
                f"The response would be sharper if the mic's clock ran about {_pace(ppm)}. One sweep cannot tell "
                "that from the loudspeaker's own dispersion, so the uncertainty allows for it. If one device played "
                "and recorded, give --clock-ppm 0. If not, repeat the sweep, or play noise."
            )
        case findings.Distorted():
            return (
                "The echo is distorted, which no RIR can describe, and which limits the accuracy. Turn the loudspeaker "
                "down."
            )
        case findings.LogOffsetWrong(start_after_s):
            return (
                "The log's times do not fit the sound, so the RIRs are not those of their places. The sound fits if "
                f"the log's clock starts {start_after_s:z.4f} s into the recording; give --start-after auto."
            )
        case findings.LogOffsetMoved(start_after_s):
            return (
                f"The log's times did not fit the sound. They do if its clock starts {start_after_s:z.3f} s into the "
                "recording, so that was used. Give --start-after auto."
            )
        case findings.LogOffsetUnknown():
            return (
                "The sound does not tell when the log's clock starts, so all places may be shifted or mirrored. "
                "Record a start or a stop of the move too, or give --start-after in seconds."
            )
        case findings.LogTooSmall(factor):
            return (
                f"The sound changes as if the log's distances were roughly {float(f'{factor:.1g}'):g} times as large. "
                "Check their unit; a heading such as x (cm) gives it."
            )
        case findings.LogTooLarge():
            return (
                "The sound changes far less than it would over the log's distances. Check their unit, which a heading "
                "such as x (cm) gives, and that it is the microphone that was tracked."
            )
        case findings.LogUnrelated():
            return (
                "The sound contradicts the log: the RIR is not the same where the log gives the same place. Is it the "
                "log of another take, or of another body? Are its times in seconds? Did the loudspeaker "
                "move, or does the recorder have a clock of its own?"
            )
        case findings.RowsLeftOut(spans, are_lines, cause):
            numbers = _listed([f"{first}" if first == last else f"{first} to {last}" for first, last in spans])
            noun = ("line" if are_lines else "row") + "s" * (len(spans) > 1 or spans[0][0] != spans[0][1])
            why = "the position leaps away and back" if cause == "leap" else "the sound puts the microphone elsewhere"
            return f"Left out of the log, as {why}: {noun} {numbers}."
        case findings.LogGaps(spans_s, are_located):
            remedy = "was located from the sound" if are_located else "was left out"
            return f"The log has no positions at {_times(spans_s)}, so that part {remedy}."
        case findings.LogCorrected(by_m):
            return f"The sound has corrected the log by {1000 * by_m:.1f} mm RMS, and kept its axes and its scale."
        case findings.LogAgrees(within_m):
            return (
                f"The sound agrees with the log to {1000 * within_m:.1f} mm RMS, so the log is taken as exact, and "
                "so is its scale."
            )
        case findings.LogUnchecked():
            return (
                "The sound does not tell the path well enough to check the log, so the result assumes that the log is "
                "exact, and so is its scale."
            )
        case findings.LogScaleDiffers(factor):
            celsius = NOMINAL_KELVIN * factor**2 - ZERO_CELSIUS
            return (
                f"The log's distances are {abs(factor - 1):.1%} {'larger' if factor > 1 else 'smaller'} than the sound "
                f"makes them. They were kept. Unless the air was at about {celsius:.0f} °C, the log's scale is off."
            )
        case findings.LogSetAside():
            return "The log was set aside, so the path is from the sound alone, and in axes of its own."
        case findings.TurnsClockwise():
            return (
                "By which ear hears first, the head turned clockwise as the log's angles grew, or the right ear is "
                "the first channel. Either mirrors the head. Negate the angles, or give --mic-channel 2,1."
            )
        case findings.PathUnknown(cause):
            return f"The sound does not tell where the microphone was: {WHY_UNKNOWN[cause]}"
        case findings.PathLost(spans_s):
            return (
                f"The sound does not tell where the microphone was at {_times(spans_s)}, so the path there is a guess, "
                "with a large error. Keep the feed playing and the room quiet, move slowly, and do not put the "
                "loudspeaker midway between two walls."
            )
        case findings.AxesGuessed(3):
            return (
                "With no log, the origin is the path's middle, and the axes follow the walls. Which way is up is a "
                "guess, and the sound cannot tell the room from its mirror image."
            )
        case findings.AxesGuessed():
            return (
                "With no log, the origin is the path's middle, and x is along it. A path that does not fill a volume "
                "cannot tell on which side a reflection lies, so it gives no walls."
            )
        case findings.PassesDisagree():
            return (
                "Early and late passes disagree, so the field is their mean. The room may have changed (a door, a "
                "person, the temperature), or a clock may drift. Map a shorter part of the scan, or scan again."
            )
        case findings.LateEcho(lag_s, fraction):
            return (
                f"An echo comes {lag_s:.2f} s after the direct sound, at about {10 * math.log10(fraction):.0f} dB. The "
                "field's RIRs end before it, and the uncertainty counts it. If a loudspeaker plays it, turn that off."
            )
        case findings.RegionTooLarge(top_hz):
            return (
                f"The region is too large for more than {top_hz:.0f} Hz, so the field holds at most the early "
                "reflections above that. For more, map a smaller region or fewer channels at a time."
            )
        case findings.FeedAfterEcho(late_s):
            return (
                f"The feed comes about {1000 * late_s:.0f} ms after its echo, which therefore cannot be cancelled. "
                "Give the feed as it goes to the loudspeaker, or delay the mic; or are the two swapped?"
            )
        case findings.Overflowed():
            return "The numbers overflowed, so tracking started afresh. Scale both signals to peak between 0.001 and 1."
    raise NotImplementedError(f"{finding} has no words.")


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - MOST_LISTED} more" if len(items) > MOST_LISTED else ""
    return ", ".join(items[:MOST_LISTED]) + more


def _times(spans_s: tuple[tuple[float, float], ...]) -> str:
    return _listed([f"{start_s:.1f} to {end_s:.1f} s" for start_s, end_s in spans_s])


def _pace(ppm: float) -> str:
    return f"{abs(ppm):.1f} ppm {'fast' if ppm > 0 else 'slow'}"


def _span(low_hz: float, high_hz: float) -> str:
    low, high = (f"{float(f'{each:.3g}'):.0f} Hz" for each in (low_hz, high_hz))
    if high_hz == math.inf:
        return f"above {low}"
    return f"{low} to {high}" if low_hz else f"below {high}"


def _route_does_not_fit(cause: str) -> str:
    return (
        f"The route does not fit: {cause}. Check its order and times, and that its RIRs share a time origin. "
        "Tracking follows the audio instead."
    )


def _limits_of(feed: findings.PeriodicFeed) -> str:
    text = f"The feed repeats every {feed.period_s:.3g} s. "
    text += f"The result holds for the first {feed.holds_to_s:.3g} s of the RIR"
    if feed.aliased_above_hz is not None:
        text += f", and at about {feed.speed_m_s:.2g} m/s only up to {float(f'{feed.aliased_above_hz:.2g}'):.0f} Hz."
        text += " For more, move slower, shorten the period or play noise."
    elif feed.speed_m_s is not None:
        pace = f"at about {feed.speed_m_s:.2g} m/s" if feed.speed_m_s else "with the microphone still"
        text += f", and {pace} at every frequency."
    else:
        text += "."
    if feed.folded_fraction is not None:
        level_db = min(10 * math.log10(feed.folded_fraction), 0)
        text += f" The room rings longer, and the rest folds back, at about {level_db:.0f} dB."
    return text + (" Lengthen the period, or play noise." if feed.is_too_short else "")
