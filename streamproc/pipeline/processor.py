"""The synchronous core as `reconstruct`, studies and notebooks drive it."""

import gc
from collections.abc import Sequence
from functools import cache

from streamproc.config.root import Config
from streamproc.models.model import Progress
from streamproc.pipeline.admission.pose_wait import AdmittedFrame
from streamproc.pipeline.engine import Engine, log_closed
from streamproc.wire.base import PassMessage
from streamproc.wire.codec import Part
from streamproc.wire.inbound import End, Frame, Pose
from streamproc.wire.outbound import Summary


class Processor:
    """Frames in, results out. Creating one checks the configuration and compiles the kernels.

    With `rolling` false there are no slices or volumes until a pass closes, and a whole-set solve
    skips the frame-by-frame updates and keeps every view. `progress` is called with a few words
    between the steps of a final solve. Each pass starts from the self-calibration of the one before.
    """

    def __init__(self, config: Config, rolling: bool = True, progress: Progress = lambda _: None) -> None:
        self._engine = Engine(config, rolling, progress)
        if rolling:
            _collect_once()

    def process(self, message: Frame | Pose | End) -> list[PassMessage]:
        """The results of one message. A frame that cannot be used is counted and logged.

        A frame that gives only its camera's mount has its results with the pose that places it.
        """
        return self._solve(self._engine.intake.admit(message))

    def process_parts(self, parts: Sequence[Part], arrived_ns: int = 0) -> list[PassMessage]:
        """The same for a message as it came off the wire, which may be malformed."""
        return self._solve(self._engine.intake.receive(parts, arrived_ns))

    def close(self) -> list[PassMessage]:
        """Close every open pass. One that had no `end` is marked incomplete."""
        self._engine.intake.close()
        return self._finish_passes()

    def _solve(self, frames: list[AdmittedFrame]) -> list[PassMessage]:
        results = self._finish_passes()
        for admitted in frames:
            results += self._engine.solve(admitted) + self._finish_passes()
        return results

    def _finish_passes(self) -> list[PassMessage]:
        results: list[PassMessage] = []
        while key := self._engine.ledger.finished():
            results += self._engine.finish(key)
        for summary in (each for each in results if isinstance(each, Summary)):
            log_closed(summary)
        return results


@cache
def _collect_once() -> None:
    """Loading the kernels leaves a full garbage collection due, which would otherwise hold up a frame."""
    gc.collect()
