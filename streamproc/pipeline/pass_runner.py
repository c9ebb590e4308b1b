"""One pass while it is open: its model, and the messages that each step gives rise to."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from streamproc.calibration.view import View
from streamproc.detection.watch import WaveFinder, WaveWatch
from streamproc.errors import InputError
from streamproc.models.model import Model, Progress
from streamproc.pipeline.admission.pass_state import AdmittedFrame
from streamproc.pipeline.checks.frames import FrameChecks
from streamproc.pipeline.supervisor import ModelSupervisor
from streamproc.version import __version__
from streamproc.wire.base import PassMessage
from streamproc.wire.outbound import Counts, Cycle, Metrics, Slice, Summary, Swath, Volume


class PassRunner:
    def __init__(self, pass_id: str, supervisor: ModelSupervisor, finder: WaveFinder) -> None:
        self.pass_id = pass_id
        self.supervisor = supervisor
        self._record = supervisor.record
        self._checks = FrameChecks(self.model.config.limits, self.model.moves_steadily)
        self.waves = WaveWatch(pass_id, finder)
        self._steps = 0
        self._frames_since_step = 0
        self._rows_at_step, self._postponed = 0, False
        self._sensors: set[str] = set()

    @property
    def model(self) -> Model:
        return self.supervisor.model

    def add(self, ticket: AdmittedFrame, view: View, effort: float) -> Metrics:
        frame = ticket.frame
        self._checks.check(frame, view)
        with self._solving():
            fit = self.supervisor.add(view, effort, ticket.arrived_ns)
        self._checks.accept(frame, view)
        self._record.hurried += effort < 1
        return Metrics(
            pass_id=self.pass_id,
            sensor=frame.sensor,
            seq=frame.seq,
            time_ns=frame.time_ns,
            band=frame.band,
            latency_s=time.monotonic() - ticket.admitted_s,
            rmse=fit.rmse,
            rrse=fit.rrse,
            masked_fraction=1 - float(view.valid.mean()),
            effort=effort,
        )

    def add_again(self, ticket: AdmittedFrame, view: View, effort: float) -> list[PassMessage]:
        """A frame that was used before a crash. A model without a bookmark repeats rows that are written."""
        self.supervisor.add(view, effort, ticket.arrived_ns)
        self._checks.accept(ticket.frame, view)
        if self._record.bookmark is None:
            self.supervisor.take_swath()
        return self.swath()

    def swath(self) -> list[PassMessage]:
        results: list[PassMessage] = []
        for rows in self.supervisor.take_swath():
            results.append(Swath(pass_id=self.pass_id, first_row=self._record.swath_rows, **dict(rows)))
            self._record.swath_rows += rows.data.shape[rows.dims.index("along")]
        return results

    def pictures_due(self, sensor: str) -> list[PassMessage]:
        """Cadences count time steps: one frame from each sensor."""
        self._sensors.add(sensor)
        self._frames_since_step += 1
        if self._frames_since_step < len(self._sensors) or not self.model.rolling:
            return []
        self._frames_since_step = 0
        # A step that has paid for rows of the swath leaves its pictures to the next.
        self._postponed = self._rows_at_step != self._record.swath_rows and not self._postponed
        self._rows_at_step = self._record.swath_rows
        if self._postponed and any(self._due(self._steps + 1)):
            return []
        return self._rolling()

    def detections_due(self, results: list[PassMessage]) -> Sequence[PassMessage]:
        return self.waves.observe(results, self._steps)

    def refine(self) -> list[PassMessage] | None:
        """None if the model has nothing to do."""
        with self._solving():
            worked = self.model.refine()
        return self._rolling() if worked else None

    def finish(self, progress: Progress) -> None:
        with self._solving():
            self.model.finish(progress)

    def final_pictures(self) -> list[PassMessage]:
        volume = self.model.volume()
        if volume and (np.isinf(volume.data).any() or np.isnan(volume.data).all()):
            raise InputError("the solver has diverged: the final volume is not finite")
        results: list[PassMessage] = []
        if picture := self.model.slice():
            results.append(Slice(pass_id=self.pass_id, **dict(picture)))
        if volume:
            results.append(Volume(pass_id=self.pass_id, final=True, **dict(volume)))
        return results

    def summary(self, counts: Counts, complete: bool) -> Summary:
        return Summary(
            pass_id=self.pass_id,
            complete=complete,
            counts=counts,
            seconds={"solve": self._record.solve_s},
            cycles=tuple(Cycle(rmse=fit.rmse, rrse=fit.rrse) for fit in self.model.cycles),
            hurried=self._record.hurried,
            resets=self._record.resets,
            resumes=self._record.resumes,
            method=self.model.config.solver.method,
            backend=self.model.backend.name,
            version=__version__,
            findings=self.model.findings,
        )

    def _due(self, step: int) -> tuple[bool, bool]:
        """Whether a slice and a volume are. The two are a step apart, so that no frame pays for both."""
        cadence = self.model.config.publish
        return _falls_on(step - 2, cadence.slice_every), _falls_on(step - 3, cadence.volume_every)

    def _rolling(self) -> list[PassMessage]:
        self._steps += 1
        (slice_due, volume_due), results = self._due(self._steps), list[PassMessage]()
        if slice_due and (picture := self.model.slice()):
            results.append(Slice(pass_id=self.pass_id, **dict(picture)))
        if volume_due and (volume := self.model.volume(self.model.config.publish.volume_max_voxels)):
            results.append(Volume(pass_id=self.pass_id, **dict(volume)))
        return results

    @contextmanager
    def _solving(self) -> Iterator[None]:
        start_s = time.perf_counter()
        try:
            yield
        finally:
            self._record.solve_s += time.perf_counter() - start_s


def _falls_on(step: int, every: int) -> bool:
    return every > 0 and step % every == 0
