"""Conjugate gradients for a symmetric positive definite operator."""

from collections.abc import Callable

from streamproc.arrays import Array


def inner(a: Array, b: Array) -> float:
    return float((a * b).sum())


def conjugate_gradients(
    apply: Callable[[Array], Array], right_side: Array, tolerance: float, max_iterations: int
) -> Array:
    """Start from zero and stop when the residual has fallen to `tolerance` of the right side."""
    # Working at unit size keeps squares within single precision, whatever the data's unit.
    size = float(abs(right_side).max()) or 1.0
    residual = right_side / size
    solution, direction = 0 * residual, residual.copy()
    norm = inner(residual, residual)
    goal = tolerance**2 * norm
    for _ in range(max_iterations):
        if norm <= goal:
            break
        mapped = apply(direction)
        length = norm / inner(direction, mapped)
        solution += length * direction
        residual -= length * mapped
        previous, norm = norm, inner(residual, residual)
        direction *= norm / previous
        direction += residual
    solution *= size
    return solution
