// The exact projector: one thread walks one ray through the voxels.
//
// Everything is in single precision, as small GPUs are slow at double. Each crossing is therefore computed
// afresh from the segment's start, so that no error builds up along the ray.

// A segment's progress along one axis. Its parameter t runs from 0 to 1.
struct Course {
    float start, delta, per_delta;
    int low, high, voxel;

    __device__ Course(float from, float to, int first, int size)
        : start(from),
          delta(fabsf(to - from) < 1e-20f ? 0 : to - from),
          per_delta(delta == 0 ? 0 : 1 / delta),
          low(first),
          high(first + size),
          voxel(0) {}

    __device__ float crossing(int face) const { return (face - start) * per_delta; }

    __device__ void clip(float& enter, float& leave) const {
        if (delta != 0) {
            enter = fmaxf(enter, fminf(crossing(low), crossing(high)));
            leave = fminf(leave, fmaxf(crossing(low), crossing(high)));
        } else if (start < low || start >= high) {
            leave = -1;
        }
    }

    __device__ void enter_at(float t) { voxel = clamped((int)floorf(start + t * delta), low, high - 1); }

    __device__ float next() const { return delta == 0 ? 2 : crossing(voxel + (delta > 0)); }

    // False once the segment has left the volume.
    __device__ bool advance() {
        voxel += delta > 0 ? 1 : -1;
        return low <= voxel && voxel < high;
    }
};

// Calls visit(voxel, length) for every voxel on the ray's polyline.
template <class Visit>
__device__ inline void walk(const float* knots, const float* lengths, int ray, int segments, int layers,
                            int rows, int cols, int row_shift, Visit visit) {
    for (int segment = 0; segment < segments; ++segment) {
        const float* knot = knots + 3 * (ray * (segments + 1) + segment);
        const float length = lengths[ray * segments + segment];
        Course z(knot[0], knot[3], 0, layers), y(knot[1], knot[4], -row_shift, rows),
            x(knot[2], knot[5], 0, cols);
        float t = 0, end = 1;
        z.clip(t, end), y.clip(t, end), x.clip(t, end);
        if (!(t < end)) continue;
        z.enter_at(t), y.enter_at(t), x.enter_at(t);
        for (bool inside = true; inside;) {
            const float next_z = z.next(), next_y = y.next(), next_x = x.next();
            const float reach = fminf(fminf(next_z, next_y), fminf(next_x, end));
            if (reach > t) {
                visit((z.voxel * rows + y.voxel + row_shift) * cols + x.voxel, (reach - t) * length);
                t = reach;
            }
            inside = reach < end && (reach == next_x   ? x.advance()
                                     : reach == next_y ? y.advance()
                                                       : z.advance());
        }
    }
}

KERNEL trace(int count, const float* volume, float* image, const int* pixels, const float* knots,
             const float* lengths, int segments, int layers, int rows, int cols, int row_shift) {
    const unsigned ray = thread_index();
    if (ray >= count) return;
    float total = 0;
    walk(knots, lengths, ray, segments, layers, rows, cols, row_shift,
         [&](int voxel, float length) { total += length * volume[voxel]; });
    image[pixels[ray]] = total;
}

KERNEL trace_back(int count, float* volume, const float* image, const int* pixels, const float* knots,
                  const float* lengths, int segments, int layers, int rows, int cols, int row_shift) {
    const unsigned ray = thread_index();
    if (ray >= count) return;
    const float value = image[pixels[ray]];
    if (value == 0) return;
    walk(knots, lengths, ray, segments, layers, rows, cols, row_shift,
         [&](int voxel, float length) { atomicAdd(volume + voxel, length * value); });
}
