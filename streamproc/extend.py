"""What a measurement model outside the package is written with."""

from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.config.section import Section
from streamproc.models.model import Bookmark, Model, Progress
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded, variable

__all__ = [
    "Backend",
    "Bookmark",
    "Config",
    "Fit",
    "Gridded",
    "Model",
    "Progress",
    "Section",
    "View",
    "variable",
]
