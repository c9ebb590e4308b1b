"""The model of one pass, replaced when it goes wrong and rebuilt after a crash."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import structlog

from streamproc.calibration.view import View
from streamproc.errors import InputError
from streamproc.models.model import Model
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded, Variable

log = structlog.get_logger()

_MAX_VIEWS_TO_REBUILD = 4096
_FAILURES_TO_RESET = 3
# A prediction that misses by this many times the brightest pixel so far is no prediction.
_DIVERGED = 100.0


@dataclass
class PassRecord:
    """What a checkpoint keeps of a pass. To rebuild its model, resume from `bookmark` if there is one,
    then add `views` again: each is a frame's time of arrival and the effort that it got."""

    swath_rows: int = 0
    solve_s: float = 0.0
    hurried: int = 0
    resets: int = 0
    resumes: int = 0
    bookmark: dict[str, Any] | None = None
    views: list[tuple[int, float]] = field(default_factory=list)


class ModelSupervisor:
    def __init__(self, new_model: Callable[[], Model], record: PassRecord) -> None:
        self.record = record
        self._new_model = new_model
        self._views: deque[tuple[int, float]] = deque(maxlen=_MAX_VIEWS_TO_REBUILD)
        self._brightest = 0.0
        self._failures = 0
        self._spoiled: list[Gridded] = []
        self._start(record.bookmark)

    def add(self, view: View, effort: float, arrived_ns: int) -> Fit:
        self._brightest = max(self._brightest, float(np.abs(view.radiance).max()))
        fit = self._add(view, effort)
        if self._has_diverged(fit):
            self._reset(f"the solver has diverged: RMSE {fit.rmse:.3g}")
            if self._has_diverged(fit := self._add(view, effort)):
                self._reset("the solver diverged at once")
                raise InputError("the frame makes the solver diverge")
        self._views.append((arrived_ns, effort))
        return fit

    def take_swath(self) -> list[Gridded]:
        spoiled, self._spoiled = self._spoiled, []
        return spoiled + self.model.take_swath()

    def snapshot(self) -> PassRecord:
        views = list(self._views)
        if bookmark := self.model.bookmark():
            return replace(self.record, bookmark=bookmark.state, views=views[::-1][: bookmark.views][::-1])
        return replace(self.record, bookmark=None, views=views)

    def _add(self, view: View, effort: float) -> Fit:
        try:
            fit = self.model.add(view, effort)
        except InputError:
            raise
        except Exception:
            # One failure is likely the frame's fault; a run of them is the model's.
            self._failures += 1
            if self._failures >= _FAILURES_TO_RESET:
                self._reset(f"the model failed on {self._failures} frames in a row")
            raise
        self._failures = 0
        return fit

    def _has_diverged(self, fit: Fit) -> bool:
        far_off = fit.rrse > _DIVERGED and fit.rmse > _DIVERGED * self._brightest
        return far_off or not math.isfinite(fit.rmse + fit.rrse)

    def _reset(self, cause: str) -> None:
        log.error("model reset", cause=cause)
        self.record.resets += 1
        self._failures = 0
        self._views.clear()
        self._spoiled += map(_blanked, self.model.take_swath())
        bookmark = self.model.bookmark()
        self._start(bookmark.state if bookmark else None)

    def _start(self, bookmark: dict[str, Any] | None) -> None:
        self.model = self._new_model()
        if bookmark is not None:
            self.model.resume(bookmark)


def _blanked(rows: Gridded) -> Gridded:
    """Rows that a model gave up as it went wrong keep their place in the swath, but not their values."""

    def blank(each: Variable) -> dict[str, Any]:
        return {"data": np.full_like(each.data, np.nan)} if each.data.dtype.kind == "f" else {}

    variables = {name: each.model_copy(update=blank(each)) for name, each in rows.variables.items()}
    return rows.model_copy(update=blank(rows) | {"variables": variables})
