"""One pass of light through the cells, eight ordinates at a time."""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel
from streamproc.projection.simd import LANES, load, splat, store

UPWIND = 0.52
"""A cell's mean is this much of what leaves it, and the rest of what enters. At ½ (diamond differences)
the scheme is of second order, but zigzags cross empty cells undamped."""


@kernel
def sweep(
    index: Array, extinction: Array, rates: Array, signs: Array, field: Array, x: Array, y: Array, z: Array
) -> None:
    """Solve the balance of every cell along the ordinates of one hemisphere, with the source held fixed.

    `field[cell, ordinate]` comes in as the source function and goes out as the cell's mean radiance. The
    faces `x[z, y, ordinate]`, `y[z, x, ordinate]` and `z[y, x, ordinate]` come in as the radiance that
    enters the box and go out as what leaves it. `rates[axis, ordinate]` is |cosine| / (UPWIND × side), and
    `signs[octant, axis]` tells which way an octant travels.
    """
    nz, ny, nx = index.shape
    ordinates = rates.shape[1]
    per_octant = ordinates // 4
    zero, one = splat(0.0), splat(1.0)
    of_mean, of_entering = splat(1 / UPWIND), splat(1 - 1 / UPWIND)
    leakage = (rates[0] + rates[1] + rates[2]).astype(np.float32)
    for layer in range(nz):
        k = layer if signs[0, 2] > 0 else nz - 1 - layer
        for octant in range(4):
            for row in range(ny):
                j = row if signs[octant, 1] > 0 else ny - 1 - row
                for column in range(nx):
                    i = column if signs[octant, 0] > 0 else nx - 1 - column
                    cell = index[k, j, i]
                    opacity = splat(extinction[cell]) if cell >= 0 else zero
                    for n in range(octant * per_octant, (octant + 1) * per_octant, LANES):
                        at_x = (k * ny + j) * ordinates + n
                        at_y = (k * nx + i) * ordinates + n
                        at_z = (j * nx + i) * ordinates + n
                        in_x, in_y, in_z = load(x, at_x), load(y, at_y), load(z, at_z)
                        gains = opacity * load(field, cell * ordinates + n) if cell >= 0 else zero
                        gains = gains + load(rates, 2 * ordinates + n) * in_z
                        gains = gains + load(rates, ordinates + n) * in_y
                        gains = gains + load(rates, n) * in_x
                        # The division stays off the chain of dependence from one cell to the next.
                        mean = gains * (one / (load(leakage, n) + opacity))
                        if cell >= 0:
                            store(field, cell * ordinates + n, mean)
                        store(x, at_x, mean * of_mean + in_x * of_entering)
                        store(y, at_y, mean * of_mean + in_y * of_entering)
                        store(z, at_z, mean * of_mean + in_z * of_entering)
