"""The steps of the synchronous core. The daemon schedules them itself, and `Processor` takes them in turn."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import structlog

from streamproc.calibration.calibrator import Calibrator
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.detection.watch import WaveFinder
from streamproc.errors import InputError
from streamproc.models.model import Model, Progress
from streamproc.models.registry import model_class, unused_settings
from streamproc.pipeline.admission.intake import Intake, log_frame
from streamproc.pipeline.admission.pass_state import AdmittedFrame, PassState
from streamproc.pipeline.backends import select_backend
from streamproc.pipeline.memory import box_voxels
from streamproc.pipeline.pass_runner import PassRunner
from streamproc.pipeline.supervisor import ModelSupervisor, PassRecord
from streamproc.wire.base import PassMessage
from streamproc.wire.inbound import Frame

log = structlog.get_logger()


class OutOfTime(Exception):
    """Raised by a progress callback, to close a pass with its estimate as it stands."""


class Engine:
    """Creating one checks the configuration and compiles the kernels.

    With `unattended`, an unexpected exception is logged instead of raised.
    """

    def __init__(
        self,
        config: Config,
        rolling: bool = True,
        progress: Progress = lambda _: None,
        *,
        unattended: bool = False,
    ) -> None:
        config.limits.check_volume(box_voxels(config.volume))
        self.config = config
        self.intake = Intake(config)
        self.ledger = self.intake.ledger
        self._model_class = model_class(config)
        for key in unused_settings(config):
            log.warning("setting has no effect", key=key, method=config.solver.method)
        self.backend = select_backend(config.solver, self._model_class.runs_on_gpu)
        self.latest: tuple[Frame, View] | None = None
        self.failures = 0
        self._rolling = rolling
        self._progress = progress
        self._unattended = unattended
        self._calibrate = Calibrator(config.calibration)
        self._wave_finder = WaveFinder(config.detection)
        self._passes: dict[PassState, PassRunner] = {}
        self._model_class(config, self.backend).warm_up()

    def solve(self, ticket: AdmittedFrame, effort: float = 1.0) -> list[PassMessage]:
        """Use a frame that the intake has admitted, perhaps on another thread."""
        results, used = list[PassMessage](), False
        with self._contained(ticket.account):
            current = self._pass(ticket.account)
            with self._contained(ticket.account):
                try:
                    view = self._calibrate(ticket.frame)
                    results.append(current.add(ticket, view, effort))
                    self.latest, used = (ticket.frame, view), True
                except InputError as error:
                    log_frame("frame rejected", ticket.frame, str(error))
            results += current.swath()
            results += current.pictures_due(ticket.frame.sensor) if used else []
            results += current.detections_due(results)
        self.ledger.settle(ticket.account, ticket.arrived_ns, "used" if used else "rejected")
        return results

    def refine(self) -> list[PassMessage] | None:
        """A bounded piece of optional work on the newest pass, or None if there is none to do."""
        for account, current in reversed(self._passes.items()):
            with self._contained(account):
                return current.refine()
        return None

    def finish(self, account: PassState) -> list[PassMessage]:
        """Close a pass that the ledger has called finished."""
        counts, failures, results = self.ledger.close(account), self.failures, list[PassMessage]()
        with self._contained(account):
            closing, solved = self._pass(account), False
            del self._passes[account]
            with self._contained(account), suppress(OutOfTime):
                closing.finish(self._progress)
                solved = True
            with self._contained(account):
                results += closing.swath()
                results += closing.final_pictures()
                results += closing.waves.close(results)
            complete = account.ended and solved and self.failures == failures
            results.append(closing.summary(counts, complete))
            log.info("pass closed", pass_id=account.pass_id, complete=complete, **dict(counts))
        return results

    def snapshot(self) -> dict[int, PassRecord]:
        """The passes that have a model, by the time at which they opened."""
        return {account.opened_ns: each.supervisor.snapshot() for account, each in self._passes.items()}

    def resume(self, account: PassState, record: PassRecord) -> None:
        """Take up a pass from its snapshot. `solve_again` must follow for each of its views."""
        record.resumes += 1
        with self._contained(account):
            self._open(account, record)

    def solve_again(self, ticket: AdmittedFrame, effort: float) -> list[PassMessage]:
        with self._contained(ticket.account):
            return self._pass(ticket.account).add_again(ticket, self._calibrate(ticket.frame), effort)
        return []

    def _new_model(self) -> Model:
        return self._model_class(self.config, self.backend, self._rolling)

    def _open(self, account: PassState, record: PassRecord) -> None:
        self._passes[account] = PassRunner(
            account.pass_id, ModelSupervisor(self._new_model, record), self._wave_finder
        )

    def _pass(self, account: PassState) -> PassRunner:
        if account not in self._passes:
            self._open(account, PassRecord())
            log.info("pass opened", pass_id=account.pass_id)
        return self._passes[account]

    @contextmanager
    def _contained(self, account: PassState) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._unattended:
                raise
            self.failures += 1
            log.exception("processing failed", pass_id=account.pass_id, cause=repr(error)[:300])
