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

// A volume as slices normal to one of its axes.
struct Slices {
    int count, rows, cols, slice_stride, row_stride, col_stride;

    __device__ Slices(int nz, int ny, int nx, int axis)
        : count(axis == 0   ? nz
                : axis == 1 ? ny
                            : nx),
          rows(axis == 0 ? ny : nz),
          cols(axis == 2 ? ny : nx),
          slice_stride(axis == 0   ? ny * nx
                       : axis == 1 ? nx
                                   : 1),
          row_stride(axis == 0 ? nx : ny * nx),
          col_stride(axis == 2 ? nx : 1) {}
};

// One thread a cell.
KERNEL shear(int count, const float* volume, float* plane, const float* row_edges, const float* col_edges,
             int height, int width, int nz, int ny, int nx, int axis, int row_shift) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const Slices slices(nz, ny, nx, axis);
    float total = 0;
    for (int k = 0; k < slices.count; ++k) {
        const Cell down(row_edges + k * (height + 1), i / width),
            across(col_edges + k * (width + 1), i % width);
        for (int row = down.first(-row_shift); row < down.stop(slices.rows - row_shift); ++row) {
            const float* line = volume + k * slices.slice_stride + (row + row_shift) * slices.row_stride;
            float sum = 0;
            for (int col = across.first(0); col < across.stop(slices.cols); ++col)
                sum += across.share(col) * line[col * slices.col_stride];
            total += down.share(row) * sum;
        }
    }
    plane[i] = total;
}

// One thread a voxel, in the volume's own order so that writes coalesce for every axis.
KERNEL shear_back(int count, float* volume, const float* plane, const float* row_edges,
                  const float* col_edges, int height, int width, int nz, int ny, int nx, int axis,
                  int row_shift) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const Slices slices(nz, ny, nx, axis);
    const int k = i / slices.slice_stride % slices.count, col = i / slices.col_stride % slices.cols;
    const int row = (int)(i / slices.row_stride % slices.rows) - row_shift;
    const float *down = row_edges + k * (height + 1), *across = col_edges + k * (width + 1);
    const int left = cell_after(across, width, col);
    float total = 0;
    for (int a = cell_after(down, height, row); a < height && down[a] < row + 1; ++a) {
        float sum = 0;
        for (int b = left; b < width && across[b] < col + 1; ++b)
            sum += Cell(across, b).share(col) * plane[a * width + b];
        total += Cell(down, a).share(row) * sum;
    }
    if (total != 0) volume[i] += total;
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
