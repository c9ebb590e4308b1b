"""Multiple scattering: the diffuse radiance in every cell of the support."""

from dataclasses import dataclass

import numpy as np
import structlog
from scipy.sparse.linalg import LinearOperator, bicgstab

from streamproc.arrays import Array
from streamproc.jit import map_threads
from streamproc.models.scattering.domain import Domain
from streamproc.models.scattering.optics import Optics
from streamproc.models.scattering.sweep import UPWIND, sweep

log = structlog.get_logger()

_MAX_ITERATIONS = 500
# BiCGSTAB follows a residual of its own, which drifts from the true one in single precision.
_RESIDUAL_SLACK = 10


@dataclass(frozen=True, eq=False)
class Field:
    """`radiance[hemisphere, cell, ordinate]`, and its `moments[cell, moment]`.

    `leaving[ordinate]` is the mean over the top or the bottom, and `unknowns` starts the next solve.
    """

    radiance: Array
    moments: Array
    leaving: Array
    unknowns: Array
    converged: bool


class Convergence:
    """Counts the radiance solves that stopped short of their tolerance, and warns of the first."""

    def __init__(self) -> None:
        self.failures = 0

    def restart_from(self, field: Field) -> Array | None:
        """What the next solve can start from: nothing, if this one failed."""
        if field.converged:
            return field.unknowns
        self.failures += 1
        if self.failures == 1:
            log.warning("the radiance did not converge", fix="use finer cells, or raise model.tolerance")
        return None


class Transport:
    """Finite volumes and discrete ordinates, with the scattering done in spherical harmonics.

    The scheme conserves energy and is reciprocal, so its adjoint is the same solve with every direction
    reversed. `reflection[leaving, entering]` is what the surroundings of a periodic domain send back.
    """

    def __init__(self, domain: Domain, optics: Optics, reflection: Array | None, threaded: bool) -> None:
        self._domain, self._optics, self._reflection = domain, optics, reflection
        self._threaded = threaded
        self._half = half = len(optics.directions) // 2
        nz, ny, nx = domain.index.shape
        self._faces = ((nz, ny, half), (nz, nx, half), (ny, nx, half))
        rates = optics.cosines[:half] / (UPWIND * domain.voxel * domain.km_per_unit)
        if domain.periodic:
            # Across a single cell that repeats, what leaves is what enters.
            rates[:, :2] *= np.array([nx, ny]) > 1
        self._rates = np.ascontiguousarray(rates.T, np.float32)
        self._wrapped = [axis for axis in (0, 1) if domain.periodic and rates[:, axis].any()]
        self._signs = np.sign(optics.directions[:: half // 4]).astype(np.int32).reshape(2, 4, 3)
        self._shapes: list[tuple[int, ...]] = [(domain.cells, optics.streams**2), (2, half)]
        self._shapes += [(2, *self._faces[axis]) for axis in self._wrapped]
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes])

    def solve(
        self, extinction: Array, beam: Array, entering: Array, tolerance: float, start: Array | None = None
    ) -> Field:
        """`beam` holds the moments of light that is not part of the field but is scattered into it."""
        size, half = int(self._ends[-1]), self._half
        # Fresh arrays of this size would cost more in page faults than the arithmetic does.
        radiance = np.empty((2, self._domain.cells, half), np.float32)
        parts = np.empty((2, *self._shapes[0]), np.float32)
        faces = [np.empty((2, *shape), np.float32) for shape in self._faces]

        def step(unknowns: Array, lit: bool) -> Array:
            """Scatter once and sweep."""
            moments, leaving, *sides = self._split(unknowns)
            incident = moments + beam if lit else moments
            arriving = entering * lit + (
                0 if self._reflection is None else leaving.ravel() @ self._reflection
            )
            for face in faces:
                face[:] = arriving.reshape(2, 1, 1, half).astype(np.float32)
            for axis, side in zip(self._wrapped, sides, strict=True):
                faces[axis][:] = side

            def hemisphere(which: int) -> None:
                field, own = radiance[which], (face[which] for face in faces)
                np.matmul(incident, self._optics.to_source[which], out=field)
                sweep(self._domain.index, extinction, self._rates, self._signs[which], field, *own)
                np.matmul(field, self._optics.to_moments[which], out=parts[which])

            if self._threaded:
                map_threads(hemisphere, (0, 1))
            else:
                hemisphere(0)
                hemisphere(1)
            result = np.empty_like(unknowns)
            moments, leaving, *sides = self._split(result)
            np.add(parts[0], parts[1], out=moments)
            leaving[:] = faces[2].mean(axis=(1, 2))
            for axis, side in zip(self._wrapped, sides, strict=True):
                side[:] = faces[axis]
            return result

        def unscattered(change: Array) -> Array:
            scattered = step(change, lit=False)
            return np.asarray(np.subtract(change, scattered, out=scattered))

        unknowns = np.zeros(size, np.float32) if start is None else start
        image = step(unknowns, lit=True)
        # In units of the error allowed, because the solver's test for breakdown is absolute.
        unit, failure = tolerance * float(np.linalg.norm(image)), 0
        if np.linalg.norm(residual := image - unknowns) > unit > 0:
            operator = LinearOperator((size, size), unscattered, dtype=np.float32)
            change, failure = bicgstab(operator, residual / unit, rtol=0, atol=1, maxiter=_MAX_ITERATIONS)
            unknowns = unknowns + unit * change
            image = step(unknowns, lit=True)
        converged = not failure and bool(
            np.linalg.norm(image - unknowns) <= _RESIDUAL_SLACK * unit or not unit
        )
        moments, leaving, *_ = self._split(image)
        return Field(radiance, moments, leaving.ravel(), image, converged)

    def _split(self, unknowns: Array) -> list[Array]:
        parts = np.split(unknowns, self._ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]
