"""What a track asks of the method that turns its views into maps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.geometry.track import TrackGrid
from streamproc.models.model import Progress, State
from streamproc.models.track.angles import AngleMaps
from streamproc.models.track.products import layer_profile, layer_volume
from streamproc.models.track.settings import TrackSettings
from streamproc.models.track.swath import BandMap
from streamproc.models.track.window import Placement, TrackWindow
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded


@dataclass(frozen=True, eq=False)
class Stretch:
    """Where an unbroken stretch of track stands. Every row before `next_row` is final.

    `parallax` is the widest change in the tangent of the viewing angle under which it has seen a cell. Unless
    it is `rolling`, nobody looks at previews.
    """

    grid: TrackGrid
    window: TrackWindow
    first_row: int
    next_row: int
    parallax: float
    rolling: bool


@dataclass(frozen=True, eq=False)
class FinalRows:
    """`most_views` is how many the best seen cell of each band has, in these rows or later ones."""

    bands: dict[str, BandMap]
    most_views: dict[str, float]
    angles: AngleMaps | None = None


class Estimator(ABC):
    """The estimate of one stretch. It keeps what it needs of the views that are in the stretch's window.

    `learnt` is what `learnt()` gave: all of it to resume, all but its `stretch` for a later stretch, and only
    its `instrument` for a later pass.
    """

    resumes_exactly: ClassVar[bool] = True
    # How many times `window.views` it holds.
    windows_held: ClassVar[float] = 1.0

    def __init__(self, config: Config, settings: TrackSettings, backend: Backend, learnt: State) -> None:
        self.config = config
        self.settings = settings
        self.backend = backend
        self.layer_km = settings.layer_km or config.volume.reference_km

    @abstractmethod
    def update(self, view: View, placement: Placement, stretch: Stretch, effort: float) -> Fit:
        """Use the window's newest view, and return how well it was predicted beforehand."""

    def hold(self, view: View, placement: Placement, stretch: Stretch, effort: float) -> None:
        """Take back a view that had been used when the state that this one resumes from was saved."""
        self.update(view, placement, stretch, effort)

    def keep_pace(self) -> None:  # noqa: B027
        """As `Model.keep_pace`. No result may depend on whether it is called."""

    @abstractmethod
    def final_row(self, newest: Placement, stretch: Stretch) -> int:
        """The rows before this one can become final now."""

    def overlap_rows(self, newest: Placement, stretch: Stretch) -> float:
        """Views stay in the window until they are this far behind the rows that are not final."""
        return 0.0

    def settle(self, stretch: Stretch, progress: Progress) -> list[Fit]:
        """No more views will come on this stretch. Returns the fit after each cycle, if it solves in
        cycles."""
        return []

    @abstractmethod
    def final_rows(self, stretch: Stretch, stop: int) -> FinalRows:
        """The rows from the stretch's `next_row` to `stop`, in every band of its window."""

    @abstractmethod
    def preview(self, band: str, start: int, stop: int) -> BandMap:
        """Rows as they stand."""

    def solved_row(self) -> int | None:
        """The rows from this one on still hold the clouds. None if the estimator treats all rows alike."""
        return None

    def volume(self, stretch: Stretch, max_voxels: int | None) -> Gridded | None:
        """The first band's map times the altitude profile."""
        grid, band = stretch.grid, next(iter(stretch.window.bands))
        layer = self.preview(band, grid.first_row, grid.first_row + grid.rows).radiance
        return layer_volume(grid, band, layer, layer_profile(grid, self.layer_km, self.settings), max_voxels)

    def predict(self, view: View, placement: Placement, stretch: Stretch) -> Array:
        raise InputError(f"solver.method {self.config.solver.method!r} cannot predict a view on a track")

    def learnt(self) -> State:
        """All that outlasts the views, by name. Only `instrument` and `stretch` are special."""
        return {}

    def findings(self) -> dict[str, Any]:
        return {}
