"""The columns of a route file: what each heading means, and its cells in seconds or metres."""

import math
import re
import unicodedata
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

from streamrir.files.text import as_number

AXES = ("x", "y", "z")
OWN_NAMES = ("time_s", "rir", *AXES)  # these win over any other heading for the same thing

_SECONDS = {
    "s|sec|secs|seconds?": 1.0,
    "ms|msec|millis|milliseconds?": 1e-3,
    "us|μs|micros|microseconds?": 1e-6,
    "ns": 1e-9,
    "min|minutes?": 60.0,
}
_METRES = {
    "m|metres?|meters?": 1.0,
    "cm|centimet(?:re|er)s?": 0.01,
    "mm|millimet(?:re|er)s?": 1e-3,
    "um|μm": 1e-6,
    "in|inch|inches": 0.0254,
    "ft|feet": 0.3048,
}
_DEGREES = {"deg|degs|degrees?": 1.0, "rad|radians?": 180 / math.pi}
_UNITS = {"time_s": _SECONDS, "azimuth": _DEGREES, "samplerate": {"hz": 1.0, "khz": 1e3}} | dict.fromkeys(
    ("along", *AXES), _METRES
)
# A heading such as "Velocity X" is no body's position.
_NO_PLACE = r"rot|vel|speed|acc|gyr|quat|^q$|force|torque|mag|orient|ang|euler|err|res|std|dir|scale|moment"
_HEADINGS = {
    "time_s": "(?:elapsed_?)?(?:time_?stamp|time|t|elapsed|seconds)",
    "rir": "(?:rir|ir|wav)(?:_?(?:file|path))?|file(?:_?name)?",
    **{axis: f"(?:(?:position|pos|mic|axis)_?)?{axis}(?:_?(?:position|pos|axis))?" for axis in AXES},
    "along": "position|pos|distance|dist",
    "azimuth": "(?:(?:turn)?table_?)?(?:azimuth|azi?|angle|rotation)|(?:turn)?table|(?:position|pos)(?=_)",
    "samplerate": "sample_?rate|sampling_?rate|rate|fs",
    "delay_samples": "delay_samples",
}


class Column(NamedTuple):
    role: str  # a key of `_HEADINGS`
    scale: float  # of a bare number, to seconds, metres or hertz
    is_own: bool  # named as docs/formats.md names it
    has_unit: bool = False
    body: str = ""  # the name before an axis, as in "M1 X"

    def value(self, cell: str) -> float:
        """NaN if the cell is no number, with or without a unit."""
        if not math.isnan(plain := as_number(cell)):
            return self.scale * plain
        if (match := re.fullmatch(r"(.*[\d.])\s*([^\W\d]+|°)", cell)) and (scale := unit_scale(self.role, match[2])):
            return scale * as_number(match[1])
        return _clock_s(cell) if self.role == "time_s" else math.nan


@lru_cache(maxsize=256)
def column_for(heading: str) -> Column | None:
    """None if it is unknown, or has an unknown unit."""
    if not (name := _plain(heading))[:1].isalpha():
        return None
    for role, pattern in _HEADINGS.items():
        match = re.fullmatch(f"(?:{pattern})(?:_(?:in_)?(.+))?", name)
        if match and (scale := unit_scale(role, match[1]) if match[1] else 1.0):
            return Column(role, scale, "_".join(heading.lower().replace("-", " ").split()) in OWN_NAMES, bool(match[1]))
    if (match := re.fullmatch(r"(.+?)[\s_.:]+([xyzXYZ]\b.*)", heading.strip())) and not re.search(
        _NO_PLACE, match[1].lower()
    ):
        return (column := column_for(match[2])) and column._replace(is_own=False, body=match[1])
    return None


def unit_scale(role: str, text: str) -> float | None:
    return next((scale for names, scale in _UNITS.get(role, {}).items() if re.fullmatch(names, _plain(text))), None)


def _plain(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text.replace("°", " deg").replace("º", " deg"))
    return "_".join(re.findall(r"[^\W_]+", plain.lower()))


def _clock_s(cell: str) -> float:
    """Of 1:03.5, 0:01:03.5 or a date with a time."""
    if re.fullmatch(r"(?:\d+:){1,2}\d+(?:[.,]\d*)?", cell):
        return sum(60**place * as_number(part) for place, part in enumerate(reversed(cell.split(":"))))
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
