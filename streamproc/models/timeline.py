"""The sample times of a scene that evolves, and the Gaussian weights that tie them together."""

from bisect import insort
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.solver import WindowConfig
from streamproc.errors import InputError
from streamproc.wire.gridded import Variable, variable

Seen = TypeVar("Seen")


def time_weights(at_s: Array, samples_s: Array, sigma_s: float) -> Array:
    """exp(−(t − t′)² / 2σ²), with a row for each of `at_s` that sums to 1."""
    squares = np.subtract.outer(at_s, samples_s) ** 2
    weights = np.exp(-(squares - squares.min(axis=1, keepdims=True)) / sigma_s / sigma_s / 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@dataclass(eq=False)
class State(Generic[Seen]):
    """One sample time, what was seen at it, and its volume once it has one."""

    time_s: float
    views: list[Seen] = field(default_factory=list)
    volume: Array | None = None


class Timeline(Generic[Seen]):
    """States in the order of time, which counts from the first view that arrived."""

    def __init__(self, window: WindowConfig) -> None:
        self.states: list[State[Seen]] = []
        self.has_slid = False
        self._window = window
        self._first_ns: int | None = None
        self._band: str | None = None

    @property
    def times_s(self) -> Array:
        return np.array([state.time_s for state in self.states])

    @property
    def views(self) -> list[Seen]:
        return [view for state in self.states for view in state.views]

    def seconds(self, time_ns: int) -> float:
        return 0.0 if self._first_ns is None else (time_ns - self._first_ns) / 1e9

    def nearest(self, time_s: float, count: int = 1) -> list[State[Seen]]:
        return sorted(self.states, key=lambda state: abs(state.time_s - time_s))[:count]

    def add(self, view: View, seen: Seen) -> State[Seen]:
        """File what a view saw under its state, and let the oldest go if the window is full."""
        if self.states and view.band != self._band:
            raise InputError(f"an evolving volume has one band, here {self._band!r}, not {view.band!r}")
        time_s, window = self.seconds(view.time_ns), self._window
        nearest = self.nearest(time_s)
        if nearest and abs(nearest[0].time_s - time_s) <= window.simultaneous_s:
            state = nearest[0]
        elif nearest and time_s < self.states[0].time_s and self._is_full():
            raise InputError(f"it was taken {self.states[0].time_s - time_s:.1f} s before the oldest state")
        else:
            state = State(time_s)
            insort(self.states, state, key=lambda each: each.time_s)
        self._first_ns = view.time_ns if self._first_ns is None else self._first_ns
        self._band = view.band
        state.views.append(seen)
        while len(self.states) > window.states or len(self.views) > window.views:
            self.has_slid = True
            if self.states[0] is state and len(state.views) > 1:
                del state.views[0]
            else:
                del self.states[0]
        return state

    def _is_full(self) -> bool:
        return len(self.states) >= self._window.states or len(self.views) >= self._window.views

    def coordinate(self) -> Variable:
        whole_s, part_ns = divmod(self._first_ns or 0, 10**9)
        epoch = f"{np.datetime64(whole_s, 's')}.{part_ns:09d}".replace("T", " ")
        units = f"seconds since {epoch}"
        return variable("time", self.times_s, units, "time of the state", standard_name="time")
