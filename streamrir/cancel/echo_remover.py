"""From a pipeline's outcomes to a canceller's output: the `subtractor`, and then the `suppressor` if it is on."""

from streamrir.cancel.echo_pipeline import EchoPipeline
from streamrir.cancel.status import LOCKED, NO_ECHO, SEARCHING
from streamrir.cancel.subtractor import EchoSubtractor
from streamrir.dsp.signals import Array
from streamrir.jit.compiled import compile_ahead
from streamrir.report.errors import InputError
from streamrir.streaming.outcome import Outcome


def check_strength(name: object) -> None:
    if name is not None and not (isinstance(name, str) and name in ("mild", "strong")):
        raise InputError(f'suppress must be None, "mild" or "strong", not {name!r}.')


class EchoRemover:
    def __init__(
        self, pipeline: EchoPipeline, block: int, mics: int, strength: str | None, echo_exists: bool = False
    ) -> None:
        self._subtractor, self._suppressor = EchoSubtractor(pipeline, block, mics, echo_exists), None
        if strength:
            from streamrir.cancel.suppressor import Suppressor  # here, as all that is imported gets compiled

            compile_ahead()
            self._suppressor = Suppressor(pipeline.aligner, strength, block, mics)

    @property
    def echo_exists(self) -> bool:
        return self._subtractor.echo_exists

    def output(self, outcome: Outcome, is_searching: bool = False) -> Array:
        """(frames, mics). While the echo is being sought, the suppressor takes it to be loud."""
        linear = self._subtractor.output(outcome)
        if not self._suppressor:
            return linear
        return self._suppressor.process(
            linear, outcome, LOCKED if self.echo_exists else SEARCHING if is_searching else NO_ECHO
        )

    def finish(self) -> list[Array]:
        """What was held back."""
        return [self._suppressor.finish()] if self._suppressor else []
