"""Conjugate gradients for a symmetric positive definite operator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel


def conjugate_gradients(
    apply: Callable[[Array], Array],
    right_side: Array,
    tolerance: float,
    max_iterations: int,
    may_wait: bool = True,
) -> Array:
    """Start from zero and stop when the residual has fallen to `tolerance` of the right side.

    Unless it `may_wait` for a device to tell it so, it queues every iteration, and the spare ones do nothing.
    """
    # Working at unit size keeps squares within single precision, whatever the data's unit.
    size = abs(right_side).max()
    size = size + (size == 0)
    residual: Array = right_side / size
    solution, direction = 0 * residual, residual.copy()
    norm = (residual * residual).sum()
    goal = tolerance**2 * norm
    for _ in range(max_iterations):
        is_done = norm <= goal
        if may_wait and is_done:
            break
        vectors = solution, residual, direction, apply(direction)
        if isinstance(residual, np.ndarray) and residual.flags.c_contiguous and not is_done:
            flat = (each.reshape(-1) for each in vectors)
            norm = np.float32(_advance_on_host(norm, *flat))
        else:
            norm = _advance(norm, is_done, *vectors)
    solution *= size
    return solution


def _advance(
    norm: Any, is_done: Any, solution: Array, residual: Array, direction: Array, mapped: Array
) -> Any:
    """One step along the direction, whose image is `mapped`. The residual's new squared norm."""
    length = norm * ~is_done / ((direction * mapped).sum() + is_done)
    solution += length * direction
    residual -= length * mapped
    new_norm = (residual * residual).sum()
    direction *= new_norm * ~is_done / (norm + is_done)
    direction += residual
    return new_norm


@kernel
def _advance_on_host(norm: Any, solution: Array, residual: Array, direction: Array, mapped: Array) -> float:
    """The same in three passes over the vectors instead of ten."""
    curvature = new_norm = 0.0
    for i in range(len(solution)):
        curvature += direction[i] * mapped[i]
    length = np.float32(norm / curvature)
    for i in range(len(solution)):
        residual[i] -= length * mapped[i]
        new_norm += residual[i] * residual[i]
    share = np.float32(new_norm / norm)
    for i in range(len(solution)):
        solution[i] += length * direction[i]
        direction[i] = residual[i] + share * direction[i]
    return new_norm
