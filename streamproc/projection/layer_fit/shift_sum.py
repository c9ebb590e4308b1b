"""The layer model's operator on the CPU: a sum of maps, each shifted along the track by the viewing angle.

    sample[c, b, r] = pattern[c, b] + Σ_f gains[c, f, b] · fields[c, f, r + offsets[f, b]]

for column c, bin of viewing angle b and row r. Bin b has samples only in the rows `spans[b]`.
"""

from typing import NamedTuple

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import inlined, kernel


class ShiftSum(NamedTuple):
    gains: Array
    offsets: Array
    spans: Array


@inlined
def _predict(operator: ShiftSum, fields: Array, level: float, col: int, angle: int, line: Array) -> None:
    line[:] = level
    for term in range(operator.gains.shape[1]):
        gain = operator.gains[col, term, angle]
        source = fields[col, term, operator.spans[angle, 0] + operator.offsets[term, angle] :]
        for i in range(len(line)):
            line[i] += gain * source[i]


@inlined
def _spread(operator: ShiftSum, line: Array, col: int, angle: int, fields: Array) -> float:
    for term in range(operator.gains.shape[1]):
        gain = operator.gains[col, term, angle]
        target = fields[col, term, operator.spans[angle, 0] + operator.offsets[term, angle] :]
        for i in range(len(line)):
            target[i] += gain * line[i]
    total = np.float32(0)
    for i in range(len(line)):
        total += line[i]
    return total  # type: ignore[return-value]


@kernel
def residual(operator: ShiftSum, fields: Array, pattern: Array, samples: Array) -> Array:
    """The samples less their prediction, and 0 outside the spans."""
    out = np.zeros_like(samples)
    for col in range(len(samples)):
        for angle, (start, stop) in enumerate(operator.spans):
            line, own = out[col, angle, start:stop], samples[col, angle, start:stop]
            _predict(operator, fields, pattern[col, angle], col, angle, line)
            for i in range(len(line)):
                line[i] = own[i] - line[i]
    return out


@kernel
def adjoint(operator: ShiftSum, samples: Array, length: int) -> tuple[Array, Array]:
    """Fields of this length, and a pattern."""
    cols, terms, bins = operator.gains.shape
    fields, pattern = np.zeros((cols, terms, length), np.float32), np.empty((cols, bins), np.float32)
    for col in range(cols):
        for angle, (start, stop) in enumerate(operator.spans):
            pattern[col, angle] = _spread(operator, samples[col, angle, start:stop], col, angle, fields)
    return fields, pattern


@kernel
def normal(operator: ShiftSum, weight: Array, fields: Array, pattern: Array) -> tuple[Array, Array]:
    """AᵀWA, without keeping the samples."""
    out, sums, scratch = np.zeros_like(fields), np.empty_like(pattern), np.empty(weight.shape[2], np.float32)
    for col in range(len(weight)):
        for angle, (start, stop) in enumerate(operator.spans):
            line, own = scratch[: stop - start], weight[col, angle, start:stop]
            _predict(operator, fields, pattern[col, angle], col, angle, line)
            for i in range(len(line)):
                line[i] *= own[i]
            sums[col, angle] = _spread(operator, line, col, angle, out)
    return out, sums
