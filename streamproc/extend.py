"""What a measurement model outside the package is written with."""

from streamproc.calibration.view import View
from streamproc.config.section import Section
from streamproc.models.model import Model
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded, variable

__all__ = ["Fit", "Gridded", "Model", "Section", "View", "variable"]
