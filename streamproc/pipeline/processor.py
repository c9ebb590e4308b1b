"""The synchronous core that the daemon, `reconstruct`, studies and notebooks all drive."""

import time

import structlog

from streamproc.calibration.calibrator import Calibrator
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.models.model import Progress
from streamproc.models.registry import model_class
from streamproc.pipeline.ledger import Ledger
from streamproc.pipeline.open_pass import OpenPass
from streamproc.projection.select import select_backend
from streamproc.wire.base import PassMessage
from streamproc.wire.inbound import End, Frame

log = structlog.get_logger()

# Two, so that one sensor may run a little behind another when the pass changes.
_MAX_OPEN_PASSES = 2


class Processor:
    """Frames in, results out. Creating one checks the configuration and compiles the kernels.

    With `rolling` false there are no slices or volumes until a pass closes, and a whole-set solve
    skips the frame-by-frame updates and keeps every view.
    """

    def __init__(self, config: Config, rolling: bool = True, progress: Progress = lambda _: None) -> None:
        self.config = config
        self.ledger = Ledger()
        self._model_class = model_class(config)
        self.backend = select_backend(config.solver, self._model_class.runs_on_gpu)
        self.latest: tuple[Frame, View] | None = None
        self._rolling = rolling
        self._progress = progress
        self._calibrate = Calibrator(config.calibration)
        self._passes: dict[str, OpenPass] = {}
        self._model_class(config, self.backend).warm_up()

    def process(self, message: Frame | End) -> list[PassMessage]:
        """The results of one message. A frame that cannot be used is counted and logged."""
        return self.handle(message) if self.admit(message) else []

    def admit(self, message: Frame | End) -> bool:
        """The first half of `process`, which only counts, and may run on another thread."""
        try:
            if isinstance(message, Frame):
                self.ledger.arrive(message)
        except InputError as error:
            _log_rejection(message, error)
            return False
        return True

    def handle(
        self, message: Frame | End, arrived_s: float | None = None, effort: float = 1.0
    ) -> list[PassMessage]:
        """The second half of `process`. `arrived_s` is on the monotonic clock."""
        arrived_s = arrived_s or time.monotonic()
        if message.pass_id not in self.ledger.open_passes():
            if isinstance(message, Frame):
                self.ledger.settle(message, "rejected")
                _log_rejection(message, InputError(f"pass {message.pass_id} has closed"))
            return []
        results = self._make_room(message.pass_id)
        current = self._pass(message.pass_id)
        if isinstance(message, End):
            self.ledger.announce(message)
            current.ended = True
        else:
            try:
                view = self._calibrate(message)
                results += current.add(message, view, effort, arrived_s)
                self.latest = message, view
                self.ledger.settle(message, "used")
            except InputError as error:
                self.ledger.settle(message, "rejected")
                _log_rejection(message, error)
        current.last_active_s = time.monotonic()
        if current.ended and self.ledger.has_all(message.pass_id):
            results += self._close(message.pass_id)
        return results

    def refine(self) -> list[PassMessage] | None:
        """A bounded piece of optional work on the newest pass, or None if there is none to do."""
        return next(reversed(self._passes.values())).refine() if self._passes else None

    def expire(self) -> list[PassMessage]:
        """Close passes that have gone quiet: soon if they ended or a newer one began, else on a timeout."""
        results, limits = [], self.config.daemon
        for index, pass_id in enumerate(open_passes := self.ledger.open_passes()):
            if not self.ledger.queued(pass_id):
                current = self._pass(pass_id)
                over = current.ended or index < len(open_passes) - 1
                if time.monotonic() - current.last_active_s > (
                    limits.straggler_wait_s if over else limits.pass_timeout_s
                ):
                    results += self._close(pass_id)
        return results

    def close(self) -> list[PassMessage]:
        """Close every open pass. One that had no `end` is marked incomplete."""
        return [result for pass_id in self.ledger.open_passes() for result in self._close(pass_id)]

    def _pass(self, pass_id: str) -> OpenPass:
        if pass_id not in self._passes:
            self._passes[pass_id] = OpenPass(
                pass_id, self._model_class(self.config, self.backend, self._rolling)
            )
            log.info("pass opened", pass_id=pass_id)
        return self._passes[pass_id]

    def _make_room(self, pass_id: str) -> list[PassMessage]:
        if pass_id in self._passes or len(self._passes) < _MAX_OPEN_PASSES:
            return []
        return self._close(next(iter(self._passes)))

    def _close(self, pass_id: str) -> list[PassMessage]:
        closing, counts = self._pass(pass_id), self.ledger.close(pass_id)
        del self._passes[pass_id]
        results = closing.close(counts, self._progress)
        log.info("pass closed", pass_id=pass_id, complete=closing.ended, **dict(counts))
        return results


def _log_rejection(message: Frame | End, error: InputError) -> None:
    where = {"sensor": message.sensor, "seq": message.seq} if isinstance(message, Frame) else {}
    log.warning("frame rejected", pass_id=message.pass_id, **where, cause=str(error))
