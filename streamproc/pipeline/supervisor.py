"""The model of one pass, replaced when it goes wrong and rebuilt after a crash."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import structlog

from streamproc.calibration.view import View
from streamproc.errors import InputError
from streamproc.models.model import Model, State
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded, Variable

log = structlog.get_logger()

_MAX_VIEWS_TO_REBUILD = 4096
_FAILURES_TO_RESET = 3
# A prediction that misses by this many times the brightest pixel so far is no prediction.
_DIVERGED = 100.0


class Diverged(InputError):
    """Even a new model gives no finite prediction for a view."""


class ModelSupervisor:
    """Keeps a model that works, and the time of arrival and the effort of each view that it was given."""

    def __init__(self, new_model: Callable[[], Model], bookmark: State | None = None) -> None:
        self.resets = 0
        self._new_model = new_model
        self._views: deque[tuple[int, float]] = deque(maxlen=_MAX_VIEWS_TO_REBUILD)
        self._brightest = 0.0
        self._failures = 0
        self._spoiled: list[Gridded] = []
        self._start(bookmark)

    def add(self, view: View, effort: float, arrived_ns: int) -> Fit:
        self._brightest = max(self._brightest, float(np.abs(view.radiance).max()))
        fit = self._add(view, effort)
        if self._has_diverged(fit):
            self._reset(f"the solver has diverged: RMSE {fit.rmse:.3g}")
            if self._has_diverged(fit := self._add(view, effort)):
                self._reset("the solver diverged at once")
                raise Diverged("the frame makes the solver diverge")
        self._views.append((arrived_ns, effort))
        return fit

    def take_swath(self) -> list[Gridded]:
        spoiled, self._spoiled = self._spoiled, []
        return spoiled + self.model.take_swath()

    def bookmark(self) -> tuple[State | None, list[tuple[int, float]]]:
        """What it takes to rebuild the model: a state to resume from, if any, and the views to add."""
        views = list(self._views)
        if bookmark := self.model.bookmark():
            return bookmark.state, views[max(len(views) - bookmark.views, 0) :]
        return None, views

    def is_past(self, arrived_ns: int) -> bool:
        """Whether the first view after this time has no part in the rows that are not final."""
        return sum(stamp > arrived_ns for stamp, _ in self._views) > len(self.bookmark()[1])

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
        self.resets += 1
        self._failures = 0
        self._views.clear()
        self._spoiled += map(_blanked, self.model.take_swath())
        bookmark = self.model.bookmark()
        self._start(bookmark.state if bookmark else None)

    def _start(self, bookmark: State | None) -> None:
        self.model = self._new_model()
        if bookmark is not None:
            self.model.resume(bookmark)


def _blanked(rows: Gridded) -> Gridded:
    """The rows without their values, for a model that gave them up as it went wrong."""

    def blank(each: Variable) -> dict[str, Any]:
        return {"data": np.full_like(each.data, np.nan)} if each.data.dtype.kind == "f" else {}

    variables = {name: each.model_copy(update=blank(each)) for name, each in rows.variables.items()}
    return rows.model_copy(update=blank(rows) | {"variables": variables})
