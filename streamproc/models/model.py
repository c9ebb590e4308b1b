"""What the pipeline asks of a measurement model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.config.section import Section
from streamproc.errors import InputError
from streamproc.models.track.angles import AngleMaps
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

Progress: TypeAlias = Callable[[str], None]
"""Called between steps of long work with a few words on where it stands."""

State: TypeAlias = dict[str, Any]
"""What JSON can hold, with NumPy arrays allowed at any depth. It is never changed once handed out."""


class Bookmark(NamedTuple):
    """A new model that resumes from `state` and is given the last `views` views again, each with the effort
    that it had, goes on from where this one stands."""

    state: State
    views: int


class Footprint(NamedTuple):
    """Roughly what a model holds, for `streamproc check`. The defaults are a linear solver's."""

    volumes_per_band: float = 1
    scratch_volumes: float = 3
    bytes_per_window_pixel: float = 16


class Model(ABC):
    """The estimate of one pass. A new one is made for each pass, and only one thread calls it.

    `Settings` validates the `[model]` table. With `rolling` false, nobody looks before `finish`, so a
    model may put off work that does not change its result. Unless `runs_on_gpu` is set, the back end
    is always the CPU. With `moves_steadily`, a frame whose pose jumps is kept from the model. With
    `is_linear`, the change that a weak feature makes to the result is in proportion to its strength.

    `findings` go into the summary. A model that judges its own solves gives `poor_fit_share` there: the share
    of its result that does not explain the views. Others are judged by their `cycles` or their predictions.
    """

    Settings: ClassVar[type[Section]] = Section
    runs_on_gpu: ClassVar[bool] = False
    moves_steadily: ClassVar[bool] = False
    is_linear: ClassVar[bool] = True
    footprint: ClassVar[Footprint] = Footprint()

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        self.config = config
        self.backend = backend
        self.rolling = rolling
        self.settings: Any = self.Settings.parse(config.model, "model")
        self.cycles: list[Fit] = []
        self.findings: dict[str, Any] = {}

    def warm_up(self) -> None:  # noqa: B027
        """Compile every kernel that a pass will need. This instance is then thrown away."""

    @abstractmethod
    def add(self, view: View, effort: float) -> Fit:
        """Use a view, and return how well it was predicted beforehand.

        `effort`, up to 1, is the share of the usual work that there is time for. To refuse the view,
        raise `InputError` before changing anything.
        """

    def keep_pace(self) -> None:  # noqa: B027
        """A time step's results are made. Wait for its share of any work that runs beside the views."""

    def refine(self) -> bool:
        """Do a bounded piece of optional work while no frame waits. False when there is none."""
        return False

    def finish(self, progress: Progress) -> None:  # noqa: B027
        """The pass has closed: bring the estimate to its final state."""

    @abstractmethod
    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        """A copy of the estimate, coarsened to `max_voxels` if need be. None before there is one."""

    @abstractmethod
    def slice(self) -> Gridded | None:
        """The most telling 2D picture of the estimate."""

    def predict(self, view: View) -> Array:
        """The radiance that the estimate expects in a view, for cross-validation."""
        raise InputError(f"solver.method {self.config.solver.method!r} cannot predict a view in this volume")

    def take_swath(self) -> list[Gridded]:
        """Rows of the map that have become final since the last call."""
        return []

    def take_angles(self) -> list[AngleMaps]:
        """The first band's rows from `take_swath`, as seen from each angle, if the model keeps that."""
        return []

    def self_calibration(self) -> State | None:
        """What a finished pass has learnt of the instrument, for the next one to start from."""
        return None

    def start_from(self, self_calibration: State) -> None:  # noqa: B027
        """Take up what an earlier pass learnt. Called before `resume` and the first view."""

    def bookmark(self) -> Bookmark | None:
        """Without one, the model is rebuilt after a crash by giving it all its views again."""
        return None

    def resume(self, state: State) -> None:  # noqa: B027
        """Start from a bookmark's state. Called before the first view."""
