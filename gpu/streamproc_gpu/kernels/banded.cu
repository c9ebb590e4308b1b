// Symmetric positive definite banded systems, one a block, each with two right sides.
//
// matrix[system, j, d] is the entry in column j and row j + d. The block's threads eliminate one column
// together (L D L^T), so its size must be a multiple of a warp.

constexpr int WARP = 32;

// sides and solutions are [system, 2, size]. The matrix and the sides are used up.
// Rounding must not make a pivot vanish: none falls below `min_pivot` times its entry on the diagonal.
KERNEL solve_banded(int count, float* matrix, float* sides, float* solutions, int size, int reach,
                    float min_pivot) {
    const int width = reach + 1, thread = threadIdx.x, threads = blockDim.x;
    matrix += blockIdx.x * size * width, sides += blockIdx.x * 2 * size, solutions += blockIdx.x * 2 * size;

    // Until a row's solution is known, its place holds the lowest pivot allowed.
    for (int j = thread; j < size; j += threads) solutions[j] = min_pivot * matrix[j * width];
    __syncthreads();

    for (int j = 0; j < size; ++j) {
        float* column = matrix + j * width;
        const float per_pivot = 1 / fmaxf(column[0], solutions[j]);
        const int below = min(reach, size - 1 - j);
        for (int b = 1 + thread / WARP; b <= below; b += threads / WARP) {
            const float factor = column[b] * per_pivot;
            if (factor == 0) continue;
            for (int a = b + thread % WARP; a <= below; a += WARP)
                column[b * width + a - b] -= column[a] * factor;
        }
        for (int a = 1 + thread; a <= below; a += threads) {
            sides[j + a] -= column[a] * per_pivot * sides[j];
            sides[size + j + a] -= column[a] * per_pivot * sides[size + j];
        }
        __syncthreads();
    }

    for (int j = thread; j < size; j += threads)
        matrix[j * width] = 1 / fmaxf(matrix[j * width], solutions[j]);
    __syncthreads();

    for (int j = size - 1; j >= 0; --j) {
        const float first = sides[j] * matrix[j * width], second = sides[size + j] * matrix[j * width];
        if (thread == 0) solutions[j] = first, solutions[size + j] = second;
        for (int a = 1 + thread; a <= min(reach, j); a += threads) {
            sides[j - a] -= matrix[(j - a) * width + a] * first;
            sides[size + j - a] -= matrix[(j - a) * width + a] * second;
        }
        __syncthreads();
    }
}
