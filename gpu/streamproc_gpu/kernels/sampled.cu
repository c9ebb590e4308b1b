// Rays that take two samples from each slice. One thread a ray of the rectangle, which is `wide` columns wide.
//
// lines[4, count] holds fixed-point places and steps. `origin` is the rectangle's first pixel in the image.

constexpr int FRACTION_BITS = 16;

struct Line {
    int row, col, row_step, col_step;

    __device__ Line(const int* lines, int count, int ray)
        : row(lines[ray]),
          col(lines[count + ray]),
          row_step(lines[2 * count + ray]),
          col_step(lines[3 * count + ray]) {}

    // -1 outside the volume.
    __device__ int voxel(const Slices& slices, int step) const {
        const unsigned y = (row + step * row_step) >> FRACTION_BITS;
        const unsigned x = (col + step * col_step) >> FRACTION_BITS;
        return y < slices.rows && x < slices.cols ? slices.at(step / 2, y, x) : -1;
    }
};

KERNEL sample(int count, const float* volume, float* image, const int* lines, const float* gain, int wide,
              int origin, int image_cols, const int* layout) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const Slices slices(layout);
    const Line line(lines, count, i);
    float total = 0;
    for (int step = 0; step < 2 * slices.count; ++step)
        if (const int voxel = line.voxel(slices, step); voxel >= 0) total += volume[voxel];
    image[origin + i / wide * image_cols + i % wide] = total * gain[i];
}

KERNEL sample_back(int count, float* volume, const float* image, const int* lines, const float* gain, int wide,
                   int origin, int image_cols, const int* layout) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const Slices slices(layout);
    const Line line(lines, count, i);
    const float value = image[origin + i / wide * image_cols + i % wide] * gain[i];
    for (int k = 0; k < slices.count && value != 0; ++k) {
        // The two samples mostly lie in one voxel, and then one addition does.
        const int first = line.voxel(slices, 2 * k), second = line.voxel(slices, 2 * k + 1);
        if (first >= 0) atomicAdd(volume + first, first == second ? 2 * value : value);
        if (second >= 0 && second != first) atomicAdd(volume + second, value);
    }
}

// counts[tap, ray] is the number of pairs of samples that a ray and its neighbour have in one voxel.
KERNEL count_shared(int count, float* counts, const int* lines, const int* taps, int tall, int wide,
                    const int* layout) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const int rays = tall * wide, ray = i % rays, tap = i / rays;
    const int row = ray / wide + taps[2 * tap], col = ray % wide + taps[2 * tap + 1];
    int pairs = 0;
    if (row < tall && col >= 0 && col < wide) {
        const Slices slices(layout);
        const Line own(lines, rays, ray), other(lines, rays, row * wide + col);
        for (int step = 0; step < 2 * slices.count; ++step)
            if (const int voxel = own.voxel(slices, step); voxel >= 0)
                pairs += (voxel == other.voxel(slices, step)) + (voxel == other.voxel(slices, step ^ 1));
    }
    counts[i] = pairs;
}

// The taps are half of a symmetric stencil.
KERNEL apply_counts(int count, float* out, const float* image, const float* counts, const float* gain,
                    const int* taps, int tap_count, int wide, int origin, int image_cols) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const int row = i / wide, col = i % wide;
    float total = 0;
    for (int tap = 0; tap < tap_count; ++tap)
        for (int side = 1; side >= (tap ? -1 : 1); side -= 2) {
            const int y = row + side * taps[2 * tap], x = col + side * taps[2 * tap + 1], other = y * wide + x;
            if (y >= 0 && y < count / wide && x >= 0 && x < wide)
                total += counts[tap * count + (side > 0 ? (int)i : other)] * gain[other] *
                         image[origin + y * image_cols + x];
        }
    out[origin + row * image_cols + col] = total * gain[i];
}
