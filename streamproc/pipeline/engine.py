"""The steps of the synchronous core. The daemon schedules them itself, and `Processor` takes them in turn."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import structlog

from streamproc.calibration.calibrator import Calibrator
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.detection.watch import WaveFinder
from streamproc.errors import InputError
from streamproc.kernel_plan import compiling_ahead, plan_name
from streamproc.models.model import Model, Progress, State
from streamproc.models.registry import model_class, unused_settings
from streamproc.pipeline.admission.intake import Intake
from streamproc.pipeline.admission.pass_state import PassKey
from streamproc.pipeline.admission.pose_wait import AdmittedFrame
from streamproc.pipeline.backends import select_backend
from streamproc.pipeline.memory import box_voxels
from streamproc.pipeline.pass_runner import PassRecord, PassRunner
from streamproc.pipeline.supervisor import Diverged
from streamproc.wire.base import PassMessage
from streamproc.wire.gridded import Gridded, Variable
from streamproc.wire.inbound import Frame
from streamproc.wire.outbound import Counts, Cycle, Metrics, Slice, Summary, Swath, Volume

log = structlog.get_logger()


class OutOfTime(Exception):
    """Raised by a progress callback, to close a pass with its estimate as it stands."""


class Engine:
    """Calibrates admitted frames and gives each to the model of its pass.

    Creating one checks the configuration, reads the files that it names and compiles the kernels. With
    `unattended`, an unexpected exception is logged and counted in `failures` instead of raised.

    `self_calibration` is what the last finished pass learnt. `start_from` is asked which one a pass is to
    start from, and is given the one that it would start from otherwise.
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
        self.failures = self.divergences = 0
        self.self_calibration: State | None = None
        self.start_from: Callable[[PassKey, State | None], State | None] = lambda _, state: state
        self._last_failure = ""
        self._rolling = rolling
        self._progress = progress
        self._unattended = unattended
        self._passes: dict[PassKey, PassRunner] = {}
        with compiling_ahead(plan_name(config.volume.kind, config.solver.method)):
            self._calibrate = Calibrator(config.calibration)
            self._wave_finder = WaveFinder.of(config)
            self._model_class(config, self.backend).warm_up()
        # Or the first pass would build these schemas between its frames.
        for kind in (Variable, Gridded, Counts, Cycle, Metrics, Slice, Swath, Volume, Summary):
            kind.model_rebuild()

    def solve(self, admitted: AdmittedFrame, effort: float = 1.0) -> list[PassMessage]:
        """Use a frame that the intake has admitted, perhaps on another thread."""
        results, used, cause = list[PassMessage](), False, None
        with self._contained(admitted.pass_key):
            runner = self._runner(admitted.pass_key)
            with self._contained(admitted.pass_key):
                try:
                    view = self._calibrate(admitted.frame)
                    results.append(runner.add(admitted, view, effort))
                    self.latest, used = (admitted.frame, view), True
                except InputError as error:
                    cause = str(error)
                    self.divergences += isinstance(error, Diverged)
            results += runner.swath()
            results += runner.pictures_due(admitted.frame.sensor) if used else []
            results += runner.detections_due(results)
            runner.keep_pace(admitted.frame.sensor)
        self.intake.settle(admitted, "used" if used else "rejected", cause or self._last_failure)
        return results

    def refine(self) -> list[PassMessage] | None:
        """Do a bounded piece of optional work on the newest pass. None if there is none to do."""
        for key, runner in reversed(self._passes.items()):
            with self._contained(key):
                return runner.refine()
        return None

    def finish(self, key: PassKey) -> list[PassMessage]:
        """Close a pass that the ledger has called finished."""
        (counts, ended), failures, results = self.ledger.close(key), self.failures, list[PassMessage]()
        with self._contained(key):
            runner, solved, learnt = self._runner(key), False, None
            del self._passes[key]
            with self._contained(key), suppress(OutOfTime):
                runner.finish(self._progress)
                solved = True
            with self._contained(key):
                results += runner.swath()
                results += runner.final_pictures()
                results += runner.last_detections(results)
                learnt = runner.model.self_calibration() if solved and counts.used else None
            self.self_calibration = learnt or self.self_calibration
            complete = ended and solved and counts.used > 0 and self.failures == failures
            results.append(runner.summary(counts, complete).with_self_calibration(learnt))
        return results

    def self_test(self) -> str | None:
        """Give a new model work that has succeeded before. The cause if it fails now."""
        try:
            self._model_class(self.config, self.backend).warm_up()
            if self.latest:
                fit = self._new_model().add(self.latest[1], 1.0)
                return None if math.isfinite(fit.rmse) else "a frame that was used now gives no finite result"
        except InputError:
            pass  # a model may well refuse this view as its first
        except Exception as error:
            return repr(error)[:300]
        return None

    def snapshot(self) -> dict[int, PassRecord]:
        """The passes that have a model, by the time at which they opened."""
        return {key.opened_ns: runner.snapshot() for key, runner in self._passes.items()}

    def resume(self, key: PassKey, record: PassRecord) -> None:
        """Take up a pass from its snapshot. `solve_again` or `note_missing` must follow for its views."""
        with self._contained(key):
            self._open(key, replace(record, resumes=record.resumes + 1))

    def solve_again(self, admitted: AdmittedFrame, effort: float) -> list[PassMessage]:
        with self._contained(admitted.pass_key):
            return self._runner(admitted.pass_key).add_again(
                admitted, self._calibrate(admitted.frame), effort
            )
        self.note_missing(admitted.pass_key, [admitted.arrived_ns])
        return []

    def note_missing(self, key: PassKey, arrivals_ns: Sequence[int]) -> None:
        """Count as dropped the views that a resumed pass needs and cannot have, and flag their rows."""
        self.ledger.recount_as_dropped(key, len(arrivals_ns))
        with self._contained(key):
            self._runner(key).note_missing(max(arrivals_ns))

    def _new_model(self) -> Model:
        return self._model_class(self.config, self.backend, self._rolling)

    def _open(self, key: PassKey, record: PassRecord) -> None:
        record = replace(record, started_from=self.start_from(key, record.started_from))
        self._passes[key] = PassRunner(key.pass_id, self._new_model, self._wave_finder, record)

    def _runner(self, key: PassKey) -> PassRunner:
        if key not in self._passes:
            self._open(key, PassRecord(started_from=self.self_calibration))
            log.info("pass opened", pass_id=key.pass_id)
        return self._passes[key]

    @contextmanager
    def _contained(self, key: PassKey) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._unattended:
                raise
            self.failures, self._last_failure = self.failures + 1, repr(error)[:300]
            log.exception("processing failed", pass_id=key.pass_id, cause=self._last_failure)


def log_closed(summary: Summary) -> None:
    log.info("pass closed", pass_id=summary.pass_id, complete=summary.complete, **dict(summary.counts))
