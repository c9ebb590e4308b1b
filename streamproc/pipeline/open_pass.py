"""One pass while it is open: its model, and the messages that each step gives rise to."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from streamproc.calibration.view import View
from streamproc.models.model import Model, Progress
from streamproc.version import __version__
from streamproc.wire.base import PassMessage
from streamproc.wire.inbound import Frame
from streamproc.wire.outbound import Counts, Cycle, Metrics, Slice, Summary, Swath, Volume


class OpenPass:
    def __init__(self, pass_id: str, model: Model) -> None:
        self.pass_id = pass_id
        self.model = model
        self.ended = False
        self.last_active_s = time.monotonic()
        self._solve_s = 0.0
        self._swath_rows = 0
        self._steps = 0
        self._frames_since_step = 0
        self._sensors: set[str] = set()

    def add(self, frame: Frame, view: View, effort: float, arrived_s: float) -> list[PassMessage]:
        with self._solving():
            fit = self.model.add(view, effort)
        results = self._swath()
        if self._is_step(frame.sensor) and self.model.rolling:
            results += self._rolling()
        metrics = Metrics(
            pass_id=self.pass_id,
            sensor=frame.sensor,
            seq=frame.seq,
            time_ns=frame.time_ns,
            band=frame.band,
            latency_s=time.monotonic() - arrived_s,
            rmse=fit.rmse,
            rrse=fit.rrse,
            masked_fraction=1 - float(view.valid.mean()),
        )
        return [metrics, *results]

    def refine(self) -> list[PassMessage] | None:
        """None if the model has nothing to do."""
        with self._solving():
            worked = self.model.refine()
        return self._rolling() if worked else None

    def close(self, counts: Counts, progress: Progress) -> list[PassMessage]:
        with self._solving():
            self.model.finish(progress)
        results = self._swath()
        if picture := self.model.slice():
            results.append(Slice(pass_id=self.pass_id, **dict(picture)))
        if volume := self.model.volume():
            results.append(Volume(pass_id=self.pass_id, final=True, **dict(volume)))
        summary = Summary(
            pass_id=self.pass_id,
            complete=self.ended,
            counts=counts,
            seconds={"solve": self._solve_s},
            cycles=tuple(Cycle(rmse=fit.rmse, rrse=fit.rrse) for fit in self.model.cycles),
            method=self.model.config.solver.method,
            backend=self.model.backend.name,
            version=__version__,
            findings=self.model.findings,
        )
        return [*results, summary]

    def _is_step(self, sensor: str) -> bool:
        """Cadences count time steps: one frame from each sensor."""
        self._sensors.add(sensor)
        self._frames_since_step += 1
        if self._frames_since_step < len(self._sensors):
            return False
        self._frames_since_step = 0
        return True

    def _rolling(self) -> list[PassMessage]:
        cadence, results = self.model.config.publish, list[PassMessage]()
        self._steps += 1
        # The two are a step apart, so that no frame pays for both.
        if _due(self._steps, cadence.slice_every) and (picture := self.model.slice()):
            results.append(Slice(pass_id=self.pass_id, **dict(picture)))
        if _due(self._steps - 1, cadence.volume_every) and (
            volume := self.model.volume(cadence.volume_max_voxels)
        ):
            results.append(Volume(pass_id=self.pass_id, **dict(volume)))
        return results

    def _swath(self) -> list[PassMessage]:
        results: list[PassMessage] = []
        for rows in self.model.take_swath():
            results.append(Swath(pass_id=self.pass_id, first_row=self._swath_rows, **dict(rows)))
            self._swath_rows += rows.data.shape[rows.dims.index("along")]
        return results

    @contextmanager
    def _solving(self) -> Iterator[None]:
        start_s = time.perf_counter()
        try:
            yield
        finally:
            self._solve_s += time.perf_counter() - start_s


def _due(step: int, every: int) -> bool:
    return every > 0 and (step - 2) % every == 0
