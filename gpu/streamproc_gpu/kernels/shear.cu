// The shear of the fast projector: slices added onto a plane by area, and back. Both are gathers.
//
// The plane has `height` by `width` cells. `row_edges[k]` and `col_edges[k]` are their edges on slice k.

// One cell of the plane along one axis of one slice, in voxels. It touches voxels `first` to `stop` - 1.
struct Cell {
    float low, high, per_width;

    __device__ Cell(const float* edges, int cell)
        : low(edges[cell]), high(edges[cell + 1]), per_width(high > low ? 1 / (high - low) : 0) {}

    __device__ int first(int limit) const { return max((int)floorf(low), limit); }

    __device__ int stop(int limit) const { return min((int)ceilf(high), limit); }

    __device__ float share(int voxel) const {
        return fmaxf(fminf(high, voxel + 1.0f) - fmaxf(low, (float)voxel), 0.0f) * per_width;
    }
};

// The first cell that ends after `place`. Edges are nearly even, so a linear guess is a step or two off.
__device__ inline int cell_after(const float* edges, int cells, float place) {
    const float guess = (place - edges[0]) / (edges[cells] - edges[0]) * cells;
    int cell = (int)fminf(fmaxf(guess, 0.0f), (float)cells);
    while (cell > 0 && edges[cell] > place) --cell;
    while (cell < cells && edges[cell + 1] <= place) ++cell;
    return cell;
}

// A row of the table of views. Their planes lie one after another in one array.
struct Fan {
    static constexpr int WORDS = 6;
    int plane_at, height, width, row_shift;
    const float *row_edges, *col_edges;

    __device__ Fan(const Word* row, int k)
        : plane_at(row[0]),
          height(row[1]),
          width(row[2]),
          row_shift(row[3]),
          row_edges((const float*)row[4] + k * (height + 1)),
          col_edges((const float*)row[5] + k * (width + 1)) {}
};

// One thread a cell of any view's plane.
KERNEL shear(int count, const float* volume, float* planes, const Word* fans, int views, const int* layout) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const Slices slices(layout);
    const Fan fan(row_of(fans, views, Fan::WORDS, i), 0);
    const int cell = i - fan.plane_at, shift = fan.row_shift;
    float total = 0;
    for (int k = 0; k < slices.count; ++k) {
        const Cell down(fan.row_edges + k * (fan.height + 1), cell / fan.width),
            across(fan.col_edges + k * (fan.width + 1), cell % fan.width);
        for (int row = down.first(-shift); row < down.stop(slices.rows - shift); ++row) {
            float sum = 0;
            for (int col = across.first(0); col < across.stop(slices.cols); ++col)
                sum += across.share(col) * volume[slices.at(k, row + shift, col)];
            total += down.share(row) * sum;
        }
    }
    planes[i] = total;
}

constexpr int TILE_ROWS = 8, TILE_COLS = 32, TILE_LINES = TILE_ROWS + TILE_COLS, MAX_VIEWS = 32;

// One block a tile of a slice and one thread a voxel, which is read and written once for all the views.
// If `masks_at` is 0 their sum is added. Otherwise a second set of planes begins there, and the voxel is
// multiplied by 1 + relaxation times the ratio of the two sums.
KERNEL shear_back(int count, float* volume, const float* planes, const Word* fans, int views,
                  const int* layout, int masks_at, float relaxation) {
    const Slices slices(layout);
    const int k = blockIdx.x % slices.count, tile = blockIdx.x / slices.count;
    const int per_row = (slices.cols + TILE_COLS - 1) / TILE_COLS;
    const int top = tile / per_row * TILE_ROWS, left = tile % per_row * TILE_COLS;

    // The search for the first cell is done once for each row and each column of the tile.
    __shared__ int first_cell[MAX_VIEWS * TILE_LINES];
    for (int i = threadIdx.x; i < views * TILE_LINES; i += blockDim.x) {
        const Fan fan(fans + i / TILE_LINES * Fan::WORDS, k);
        const int line = i % TILE_LINES;
        first_cell[i] = line < TILE_ROWS ? cell_after(fan.row_edges, fan.height, top + line - fan.row_shift)
                                         : cell_after(fan.col_edges, fan.width, left + line - TILE_ROWS);
    }
    __syncthreads();

    const int y = threadIdx.x / TILE_COLS, x = threadIdx.x % TILE_COLS, col = left + x;
    if (top + y >= slices.rows || col >= slices.cols) return;
    float total = 0, sensitivity = 0;
    for (int view = 0; view < views; ++view) {
        const Fan fan(fans + view * Fan::WORDS, k);
        const int row = top + y - fan.row_shift, *first = first_cell + view * TILE_LINES;
        for (int a = first[y]; a < fan.height && fan.row_edges[a] < row + 1; ++a) {
            const float down = Cell(fan.row_edges, a).share(row);
            const float* line = planes + fan.plane_at + a * fan.width;
            for (int b = first[TILE_ROWS + x]; b < fan.width && fan.col_edges[b] < col + 1; ++b) {
                const float share = down * Cell(fan.col_edges, b).share(col);
                total += share * line[b];
                if (masks_at) sensitivity += share * line[masks_at + b];
            }
        }
    }
    float& voxel = volume[slices.at(k, top + y, col)];
    if (sensitivity > 0) voxel *= fmaxf(1 + relaxation * total / sensitivity, 0.0f);
    if (!masks_at && total != 0) voxel += total;
}

// bands[k, d, cell] is the entry of R R^T between `cell` and `cell + d - reach`, where R resamples slice k.
KERNEL gram_bands(int count, float* bands, const float* edges, int cells, int reach, int voxels, int shift) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const int cell = i % cells, diagonal = i / cells % (2 * reach + 1), k = i / cells / (2 * reach + 1);
    const int neighbour = cell + diagonal - reach;
    float total = 0;
    if (0 <= neighbour && neighbour < cells) {
        const Cell own(edges + k * (cells + 1), cell), other(edges + k * (cells + 1), neighbour);
        for (int voxel = own.first(-shift); voxel < own.stop(voxels - shift); ++voxel)
            total += own.share(voxel) * other.share(voxel);
    }
    bands[i] = total;
}

// S S^T as a stencil: weights[a, b, row, col] is the sum over slices of down[k, a, row] * across[k, b, col].
KERNEL gram_stencil(int count, float* weights, const float* down, const float* across, int slices, int height,
                    int width, int row_reach, int col_reach) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const int tall = 2 * row_reach + 1, wide = 2 * col_reach + 1;
    const int col = i % width, row = i / width % height, tap = i / width / height;
    float total = 0;
    for (int k = 0; k < slices; ++k)
        total += down[(k * tall + tap / wide) * height + row] * across[(k * wide + tap % wide) * width + col];
    weights[i] = total;
}

KERNEL gram_apply(int count, float* out, const float* plane, const float* weights, int height, int width,
                  int row_reach, int col_reach) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const int row = i / width, col = i % width;
    float total = 0;
    for (int a = max(-row_reach, -row); a <= min(row_reach, height - 1 - row); ++a)
        for (int b = max(-col_reach, -col); b <= min(col_reach, width - 1 - col); ++b) {
            const int tap = (a + row_reach) * (2 * col_reach + 1) + b + col_reach;
            total += weights[tap * count + i] * plane[(row + a) * width + col + b];
        }
    out[i] = total;
}
