"""One pass while it is open: its model, and the messages that each step gives rise to."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamproc.calibration.view import View
from streamproc.detection.watch import WaveFinder, WaveWatch
from streamproc.errors import InputError
from streamproc.models.model import Model, Progress, State
from streamproc.pipeline.admission.pose_wait import AdmittedFrame
from streamproc.pipeline.frame_checks import FrameChecks
from streamproc.pipeline.supervisor import ModelSupervisor
from streamproc.version import __version__
from streamproc.wire.base import PassMessage
from streamproc.wire.gridded import Gridded
from streamproc.wire.outbound import Counts, Cycle, Metrics, Slice, Summary, Swath, Volume


@dataclass(frozen=True)
class PassRecord:
    """What a checkpoint keeps of a pass.

    To rebuild its model, start from the self-calibration `started_from`, resume from `bookmark`, and add
    `views` again: each is a frame's time of arrival and the effort that it got. `waves` is the state of the
    wave search. `missing_ns` is the arrival of the last view that an earlier restart could not find.
    """

    swath_rows: int = 0
    solve_s: float = 0.0
    hurried: int = 0
    resets: int = 0
    resumes: int = 0
    bookmark: State | None = None
    views: tuple[tuple[int, float], ...] = ()
    steps: int = 0
    started_from: State | None = None
    waves: State | None = None
    missing_ns: int | None = None


class PassRunner:
    """Takes a pass on from `record`, which for a new one holds at most its self-calibration."""

    def __init__(
        self, pass_id: str, new_model: Callable[[], Model], finder: WaveFinder, record: PassRecord
    ) -> None:
        self.pass_id = pass_id
        self._origin = record
        self._supervisor = ModelSupervisor(partial(_started, new_model, record.started_from), record.bookmark)
        self._checks = FrameChecks(self.model.config, self.model.moves_steadily)
        self._waves = WaveWatch(pass_id, finder)
        if record.waves:
            self._waves.restore(record.waves["fields"], record.waves["arrays"])
        self._rows, self._solve_s, self._hurried = record.swath_rows, record.solve_s, record.hurried
        self._steps, self._missing_ns = record.steps, record.missing_ns
        self._frames_since_step = self._frames_since_pace = 0
        self._rows_at_step, self._postponed = record.swath_rows, False
        # In the order of their first frames.
        self._sensors: dict[str, None] = {}

    @property
    def model(self) -> Model:
        return self._supervisor.model

    def add(self, admitted: AdmittedFrame, view: View, effort: float) -> Metrics:
        frame = admitted.frame
        self._checks.check(frame, view)
        with self._solving():
            fit = self._supervisor.add(view, effort, admitted.arrived_ns)
        self._checks.accept(frame, view)
        self._waves.note_view(view)
        self._hurried += effort < 1
        return Metrics(
            pass_id=self.pass_id,
            sensor=frame.sensor,
            seq=frame.seq,
            time_ns=frame.time_ns,
            band=frame.band,
            latency_s=time.monotonic() - admitted.admitted_s,
            rmse=fit.rmse,
            rrse=fit.rrse,
            masked_fraction=1 - float(view.valid.mean()),
            effort=effort,
        )

    def add_again(self, admitted: AdmittedFrame, view: View, effort: float) -> list[PassMessage]:
        """Add a frame that was used before a restart. Without a bookmark, its rows are written already."""
        self._supervisor.add(view, effort, admitted.arrived_ns)
        self._checks.accept(admitted.frame, view)
        self.model.keep_pace()
        self._waves.note_view(view)
        if self._origin.bookmark is None:
            self._supervisor.take_swath()
            self.model.take_angles()
        rows = self.swath()
        return rows + self.detections_due(rows) if rows else []

    def note_missing(self, arrived_ns: int) -> None:
        """Flag the rows that a view would have had a part in, had a restart found it."""
        self._missing_ns = max(arrived_ns, self._missing_ns or 0)

    def swath(self) -> list[PassMessage]:
        """The rows that have become final."""
        results: list[PassMessage] = []
        for rows in self._supervisor.take_swath():
            rows = rows if self._missing_ns is None else _flagged(rows, "few_views")
            results.append(Swath(pass_id=self.pass_id, first_row=self._rows, **dict(rows)))
            self._rows += rows.data.shape[rows.dims.index("along")]
        self._waves.add_angles(self.model.take_angles(), self.model.findings)
        if results and self._missing_ns is not None and self._supervisor.is_past(self._missing_ns):
            self._missing_ns = None
        return results

    def pictures_due(self, sensor: str) -> list[PassMessage]:
        """The slice or volume that is due. Cadences count time steps: one frame from each sensor."""
        self._sensors[sensor] = None
        self._frames_since_step += 1
        if self._frames_since_step < len(self._sensors) or not self.model.rolling:
            return []
        self._frames_since_step = 0
        # A step that has paid for rows of the swath leaves its pictures to the next.
        self._postponed = self._rows_at_step != self._rows and not self._postponed
        self._rows_at_step = self._rows
        if self._postponed and any(self._due(self._steps + 1)):
            return []
        return self._rolling()

    def detections_due(self, results: list[PassMessage]) -> list[PassMessage]:
        return [*self._waves.observe(results, self._steps)]

    def keep_pace(self, sensor: str) -> None:
        """Call it when all of a frame's results are made. The last sensor ends a time step, if it comes."""
        self._frames_since_pace += 1
        if self._frames_since_pace >= len(self._sensors) or sensor == next(reversed(self._sensors)):
            self._frames_since_pace = 0
            with self._solving():
                self.model.keep_pace()

    def last_detections(self, results: list[PassMessage]) -> list[PassMessage]:
        return [*self._waves.close(results)]

    def refine(self) -> list[PassMessage] | None:
        """Let the model improve its estimate. None if it has nothing to do."""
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
            seconds={"solve": self._solve_s},
            cycles=tuple(Cycle(rmse=fit.rmse, rrse=fit.rrse) for fit in self.model.cycles),
            hurried=self._hurried,
            resets=self._origin.resets + self._supervisor.resets,
            resumes=self._origin.resumes,
            method=self.model.config.solver.method,
            backend=self.model.backend.name,
            version=__version__,
            findings=self.model.findings,
            warnings=self._checks.warnings,
        )

    def snapshot(self) -> PassRecord:
        bookmark, views = self._supervisor.bookmark()
        fields, arrays = self._waves.snapshot()
        return PassRecord(
            swath_rows=self._rows,
            solve_s=self._solve_s,
            hurried=self._hurried,
            resets=self._origin.resets + self._supervisor.resets,
            resumes=self._origin.resumes,
            bookmark=bookmark,
            views=tuple(views),
            steps=self._steps,
            started_from=self._origin.started_from,
            waves={"fields": fields, "arrays": arrays},
            missing_ns=self._missing_ns,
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
            self._solve_s += time.perf_counter() - start_s


def _started(new_model: Callable[[], Model], self_calibration: State | None) -> Model:
    model = new_model()
    if self_calibration is not None:
        model.start_from(self_calibration)
    return model


def _flagged(rows: Gridded, meaning: str) -> Gridded:
    """The rows with this CF flag set in every cell, if they have such a flag."""
    variables = dict(rows.variables)
    for name, each in rows.variables.items():
        if meaning in (meanings := each.attrs.get("flag_meanings", "").split()):
            mask = each.attrs["flag_masks"][meanings.index(meaning)]
            variables[name] = each.model_copy(update={"data": each.data | mask})
    return rows.model_copy(update={"variables": variables})


def _falls_on(step: int, every: int) -> bool:
    return every > 0 and step % every == 0
