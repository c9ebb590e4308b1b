"""The synchronous core as `reconstruct`, studies and notebooks drive it."""

from collections.abc import Sequence

from streamproc.config.root import Config
from streamproc.models.model import Progress
from streamproc.pipeline.admission.pass_state import AdmittedFrame
from streamproc.pipeline.engine import Engine
from streamproc.wire.base import PassMessage
from streamproc.wire.codec import Part
from streamproc.wire.inbound import End, Frame


class Processor:
    """Frames in, results out. Creating one checks the configuration and compiles the kernels.

    With `rolling` false there are no slices or volumes until a pass closes, and a whole-set solve
    skips the frame-by-frame updates and keeps every view. `progress` is called with a few words
    between the steps of a final solve.
    """

    def __init__(self, config: Config, rolling: bool = True, progress: Progress = lambda _: None) -> None:
        self._engine = Engine(config, rolling, progress)

    def process(self, message: Frame | End) -> list[PassMessage]:
        """The results of one message. A frame that cannot be used is counted and logged."""
        return self._solve(self._engine.intake.admit(message))

    def process_parts(self, parts: Sequence[Part], arrived_ns: int = 0) -> list[PassMessage]:
        """The same for a message as it came off the wire, which may be malformed."""
        return self._solve(self._engine.intake.receive(parts, arrived_ns))

    def close(self) -> list[PassMessage]:
        """Close every open pass. One that had no `end` is marked incomplete."""
        self._engine.ledger.seal_all()
        return self._finish_passes()

    def _solve(self, ticket: AdmittedFrame | None) -> list[PassMessage]:
        results = self._finish_passes()
        return results + self._engine.solve(ticket) + self._finish_passes() if ticket else results

    def _finish_passes(self) -> list[PassMessage]:
        results: list[PassMessage] = []
        while account := self._engine.ledger.finished():
            results += self._engine.finish(account)
        return results
