"""Conjugate gradients for a symmetric positive definite operator."""

from collections.abc import Callable

from streamproc.arrays import Array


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
        mapped = apply(direction)
        length = norm * ~is_done / ((direction * mapped).sum() + is_done)
        solution += length * direction
        residual -= length * mapped
        previous, norm = norm, (residual * residual).sum()
        direction *= norm * ~is_done / (previous + is_done)
        direction += residual
    solution *= size
    return solution
