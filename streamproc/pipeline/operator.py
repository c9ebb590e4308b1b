"""The projector as a linear operator on NumPy arrays, for solvers written outside the package."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import TypeAdapter, ValidationError

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.config.section import explain
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import camera_from_wire
from streamproc.pipeline.memory import box_voxels
from streamproc.projection.cpu import CpuBackend
from streamproc.projection.projector import make_projector
from streamproc.wire.base import Record
from streamproc.wire.camera import WireCamera


class Operator:
    """A linear map: `A(x)` applies it, and `A.T(y)` its exact transpose. `operator` makes one."""

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        domain_shape: tuple[int, ...],
        range_shape: tuple[int, ...],
    ) -> None:
        self._forward, self._adjoint = forward, adjoint
        self.domain_shape, self.range_shape = domain_shape, range_shape

    def __call__(self, x: ArrayLike) -> Array:
        values = np.asarray(x)
        if values.shape != self.domain_shape or values.dtype.kind not in "biuf":
            raise InputError(
                f"need real numbers of the shape {self.domain_shape}, not {values.dtype} of {values.shape}"
            )
        # The kernels multiply neighbours by zero, so one NaN would spoil more than its own rays.
        if not np.isfinite(values).all():
            raise InputError("the array holds NaN or infinity; put 0 where a value is missing")
        return self._forward(values)

    @property
    def T(self) -> "Operator":
        return Operator(self._adjoint, self._forward, self.range_shape, self.domain_shape)


def operator(
    config: Config, cameras: Iterable[Mapping[str, Any] | WireCamera], image_shape: tuple[int, int]
) -> Operator:
    """Line integrals from a volume [z, y, x] in the configured box to images [view, row, column].

    Cameras are given as in a `Frame`. `solver.projector` chooses the projector, which runs on the CPU.
    """
    if config.volume.kind != "box":
        raise InputError('an operator needs volume.kind = "box"')
    config.limits.check_volume(box_voxels(config.volume))
    shape = tuple(np.ravel(image_shape).tolist())
    if len(shape) != 2 or not all(isinstance(size, int) and size > 0 for size in shape):
        raise InputError(f"image_shape must be the numbers of rows and of columns, not {image_shape!r}")
    try:
        checked = TypeAdapter(list[WireCamera]).validate_python([_plain(each) for each in cameras])
    except ValidationError as error:
        raise InputError(explain(error, "cameras")) from None
    if not checked:
        raise InputError("an operator needs at least one camera")
    # The method is the caller's, and may not bear the negative weights of sharpening.
    settings = config.solver.model_copy(update={"sharpen": bool(config.solver.sharpen)})
    projector = make_projector(BoxGrid.from_config(config.volume), CpuBackend(), settings)
    plans = [projector.plan(camera_from_wire(camera, shape)) for camera in checked]
    return Operator(
        lambda volume: np.stack(projector.forward(volume, plans)),
        lambda images: projector.adjoint(list(images), plans),
        projector.grid.shape,
        (len(plans), *shape),
    )


def _plain(camera: Any) -> Any:
    """With matrices as lists, as on the wire."""
    if isinstance(camera, Record) or not isinstance(camera, Mapping):
        return camera
    return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in camera.items()}
