// The warp of the fast projector, from a plane to the detector and back. One thread a pixel.
//
// nodes[3, node_rows, node_cols] holds the plane's row, its column and a gain on a lattice over the image.
// A node with no ray holds NaN, which fails every comparison.

// The lattice interval of a pixel along one axis. Whole numbers keep a pixel that lies on a node exactly
// there.
struct Interval {
    int node;
    float share;

    __device__ Interval(int pixel, int pixels, int nodes) {
        const int last = max(pixels - 1, 1), place = pixel * (nodes - 1);
        node = min(place / last, nodes - 2);
        share = (float)(place - node * last) / last;
    }
};

// Where a pixel reads the plane: its upper left cell, the two fractions, and a gain that is 0 outside.
struct Tap {
    int at;
    float down, across, gain;

    __device__ Tap(const float* nodes, int node_rows, int node_cols, int pixel, int rows, int cols,
                   int height, int width) {
        const Interval v(pixel / cols, rows, node_rows), u(pixel % cols, cols, node_cols);
        const auto field = [&](int which) {
            const float* p = nodes + (which * node_rows + v.node) * node_cols + u.node;
            return blend(blend(p[0], p[node_cols], v.share), blend(p[1], p[node_cols + 1], v.share), u.share);
        };
        const float y = field(0), x = field(1);
        const bool inside = y >= 0 && y < height - 1 && x >= 0 && x < width - 1;
        at = inside ? (int)y * width + (int)x : 0;
        down = y - floorf(y), across = x - floorf(x), gain = inside ? field(2) : 0;
    }
};

KERNEL warp(int count, const float* plane, float* image, const float* nodes, int node_rows, int node_cols,
            int rows, int cols, int height, int width) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const Tap tap(nodes, node_rows, node_cols, i, rows, cols, height, width);
    const float* p = plane + tap.at;
    image[i] = tap.gain == 0 ? 0
                             : tap.gain * blend(blend(p[0], p[1], tap.across),
                                                blend(p[width], p[width + 1], tap.across), tap.down);
}

// A warp has no inverse to gather by, so this scatters.
KERNEL warp_back(int count, float* plane, const float* image, const float* nodes, int node_rows,
                 int node_cols, int rows, int cols, int height, int width) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const Tap tap(nodes, node_rows, node_cols, i, rows, cols, height, width);
    const float value = tap.gain * image[i], top = value * (1 - tap.down), bottom = value * tap.down;
    if (tap.gain == 0) return;
    atomicAdd(plane + tap.at, top * (1 - tap.across));
    atomicAdd(plane + tap.at + 1, top * tap.across);
    atomicAdd(plane + tap.at + width, bottom * (1 - tap.across));
    atomicAdd(plane + tap.at + width + 1, bottom * tap.across);
}

// The filter (-s, 1 + 2s, -s) along both axes, with zeros outside the plane. It is its own transpose.
KERNEL sharpen(int count, const float* plane, float* out, int height, int width, float sharpness) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const int row = i / width, col = i % width;
    const float centre = 1 + 2 * sharpness;
    float total = 0;
    for (int a = max(row - 1, 0); a <= min(row + 1, height - 1); ++a)
        for (int b = max(col - 1, 0); b <= min(col + 1, width - 1); ++b)
            total +=
                (a == row ? centre : -sharpness) * (b == col ? centre : -sharpness) * plane[a * width + b];
    out[i] = total;
}
