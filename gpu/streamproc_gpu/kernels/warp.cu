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

// Where a pixel reads its plane: the upper left cell, the two fractions, and a gain that is 0 outside.
//
// A row of the table is a view's first thread, its image and its nodes, the sizes of the lattice, the image
// and the plane, and where that begins among the planes.
struct Tap {
    static constexpr int WORDS = 10;
    float* pixel;
    int at, width;
    float down, across, gain;

    __device__ Tap(const Word* warps, int views, unsigned i) {
        const Word* row = row_of(warps, views, WORDS, i);
        const int own = i - row[0], node_rows = row[3], node_cols = row[4], cols = row[6], height = row[7];
        pixel = (float*)row[1] + own, width = row[8];
        const Interval v(own / cols, row[5], node_rows), u(own % cols, cols, node_cols);
        const auto field = [&](int which) {
            const float* p = (const float*)row[2] + (which * node_rows + v.node) * node_cols + u.node;
            return blend(blend(p[0], p[1], u.share), blend(p[node_cols], p[node_cols + 1], u.share), v.share);
        };
        const float y = field(0), x = field(1);
        const bool inside = y >= 0 && y < height - 1 && x >= 0 && x < width - 1;
        at = (int)row[9] + (inside ? (int)y * width + (int)x : 0);
        down = y - floorf(y), across = x - floorf(x), gain = inside ? field(2) : 0;
    }
};

KERNEL warp(int count, const float* planes, const Word* warps, int views) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const Tap tap(warps, views, i);
    const float *p = planes + tap.at, *q = p + tap.width;
    *tap.pixel = tap.gain == 0 ? 0
                               : tap.gain * blend(blend(p[0], p[1], tap.across),
                                                  blend(q[0], q[1], tap.across), tap.down);
}

// A warp has no inverse to gather by, so this scatters.
KERNEL warp_back(int count, float* planes, const Word* warps, int views) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const Tap tap(warps, views, i);
    const float value = tap.gain * *tap.pixel, top = value * (1 - tap.down), bottom = value * tap.down;
    if (tap.gain == 0 || value == 0) return;
    atomicAdd(planes + tap.at, top * (1 - tap.across));
    atomicAdd(planes + tap.at + 1, top * tap.across);
    atomicAdd(planes + tap.at + tap.width, bottom * (1 - tap.across));
    atomicAdd(planes + tap.at + tap.width + 1, bottom * tap.across);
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
