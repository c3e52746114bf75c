"""What to change if tracking is too slow for this machine."""

from streamrir.settings import LIVE_LAG_S, LONG_STAGES_FROM_S, Settings

SAFE_LOAD = 0.75  # the figures below are rough
LOWER_RATES_HZ = (32000, 24000, 16000, 12000, 8000)
# From the speed benchmark: the load grows with this power of the rate, for an RIR of the same length, ...
RATE_EXPONENT = 0.7
SHORT_LAG_LOAD = 1.5  # ... is so many times as large with a lag too short for long stages, ...
ADAPTIVE_LOAD = 0.57  # ... and is this fraction without smoothing, ...
HIGH_OMEGA, HIGH_OMEGA_LOAD = 8, 0.58  # ... or with this Ω.


def too_slow(settings: Settings, load: float, own_load: float) -> str:
    """`load` is by the clock, and `own_load` by the time for which the tracking thread ran."""
    others = f"It computes for only {own_load:.0%}, so stop other busy threads or programs. " * (own_load <= SAFE_LOAD)
    remedy = next(
        (
            f"With {flags} it should need {load * fraction:.0%}."
            for flags, fraction in _cheaper(settings)
            if load * fraction <= SAFE_LOAD
        ),
        "Use fewer channels or --taps, or only record here.",
    )
    return (
        f"This machine cannot keep up: tracking needs {load:.0%} of the time, and will skip audio. {others}{remedy} "
        "The raw recording is whole either way, and can be replayed."
    )


def _cheaper(settings: Settings) -> list[tuple[str, float]]:
    """Flags and their fraction of the load, those that lose least first."""
    rate, is_short = settings.samplerate, settings.lag_s is not None and settings.lag_s < LONG_STAGES_FROM_S
    rates: list[tuple[list[str], float]] = [([], 1.0)]
    for lower in (each for each in LOWER_RATES_HZ if each < rate):
        rates.append(([f"--samplerate {lower} --length {settings.taps / rate:.3g}"], (lower / rate) ** RATE_EXPONENT))
    fraction = 1 / SHORT_LAG_LOAD if is_short else 1.0
    methods = [([f"--lag {LIVE_LAG_S}"] * is_short, fraction)]
    if settings.lag_s is not None:
        methods.append((["--method adaptive"], fraction * ADAPTIVE_LOAD))
    elif settings.omega == 1:
        methods.append(([f"--omega {HIGH_OMEGA}"], HIGH_OMEGA_LOAD))
    return [(" ".join(one + other), a * b) for one, a in methods for other, b in rates if one + other]
