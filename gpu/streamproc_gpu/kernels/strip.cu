// The normal equations of the layer model in one strip. projection/strip.py states the problem, and the
// constants in capitals are its own. One thread takes one lane of one sample.

// The sample of this thread, and the unknowns that it reads: LAYER_TAPS of the layer, then two of each sheet.
struct Sample {
    const float* drops;
    int lane, view, row, per_node, taps, first;
    float tangent, slant, gain, right, blur, residual, weight;

    // False if there is no such sample, or if it reads beyond the estimate.
    __device__ bool read(unsigned thread, const float* samples, const int* spans, const float* eyes,
                         const float* all_drops, const float* estimate, int longest, int nodes, int sheets,
                         float thickness, float lambertian, float scale) {
        const int index = thread / LANES % longest;
        lane = thread % LANES, view = thread / LANES / longest;
        if (index >= spans[3 * view + 2]) return false;
        drops = all_drops, row = spans[3 * view + 1] + index;
        per_node = ROWS_PER_NODE + sheets, taps = LAYER_TAPS + 2 * sheets;

        const float* eye = eyes + 5 * view;
        const float along = (row - eye[0] + 0.5f) * eye[2], middle = (LANES / 2 - eye[1]) * eye[2];
        tangent = along * (1 + eye[3] / 2 * (along * along + middle * middle));
        const float shift = drops[0] * tangent;
        right = shift - floorf(shift), first = row + (int)floorf(shift) - (LAYER_TAPS / 2 - 1);
        if (first < 0 || first + LAYER_TAPS > nodes * ROWS_PER_NODE) return false;
        for (int sheet = 0; sheet < sheets; ++sheet)
            if (node(sheet) < 0 || node(sheet) >= nodes - 1) return false;
        const float variance = eye[4] + thickness * tangent * thickness * tangent - right * (1 - right);
        blur = fminf(fmaxf(variance / 4, 0.0f), 0.3f);

        const float across = (lane + 0.5f - eye[1]) * eye[2], squared = across * across + along * along;
        slant = 1 / sqrtf(1 + squared * (1 + squared * eye[3])) - 1, gain = 1 + lambertian * slant;
        float predicted = 0;
        for (int tap = 0; tap < taps; ++tap) predicted += share(tap) * estimate[unknown(tap) * LANES + lane];

        const float* own = samples + (spans[3 * view] + index) * 2 * LANES + lane;
        residual = own[0] / scale - predicted;
        weight = own[LANES] * scale * scale;
        weight /= 1 + weight * MODEL_ERROR * MODEL_ERROR;
        weight /= fmaxf(residual * residual * weight / (OUTLIER_SIGMAS * OUTLIER_SIGMAS), 1.0f);
        return weight > 0;
    }

    // Counted from the sample's own node, which keeps single precision enough on a long strip.
    __device__ float place(int sheet) const {
        return (row % ROWS_PER_NODE + drops[sheet + 1] * tangent) / ROWS_PER_NODE;
    }

    __device__ int node(int sheet) const { return row / ROWS_PER_NODE + (int)floorf(place(sheet)); }

    // Two passes of (blur, 1 - 2 blur, blur), for the smear and the slant through the layer.
    __device__ float spread(int offset) const {
        const float far = blur * blur, near = 2 * blur * (1 - 2 * blur);
        const int squared = offset * offset;
        return squared == 0 ? 1 - 2 * (far + near) : squared == 1 ? near : squared == 4 ? far : 0;
    }

    __device__ int unknown(int tap) const {
        if (tap < LAYER_TAPS) return (first + tap) / ROWS_PER_NODE * per_node + (first + tap) % ROWS_PER_NODE;
        const int sheet = (tap - LAYER_TAPS) / 2;
        return (node(sheet) + (tap - LAYER_TAPS) % 2) * per_node + ROWS_PER_NODE + sheet;
    }

    __device__ float share(int tap) const {
        if (tap < LAYER_TAPS)
            return blend(spread(tap - LAYER_TAPS / 2 + 1), spread(tap - LAYER_TAPS / 2), right);
        const float at = place((tap - LAYER_TAPS) / 2), fraction = at - floorf(at);
        return gain * ((tap - LAYER_TAPS) % 2 ? fraction : 1 - fraction);
    }
};

// Adds to the entry between two unknowns, in the layout of solve_banded.
__device__ inline void add_entry(float* matrix, int reach, int i, int j, float value) {
    atomicAdd(matrix + min(i, j) * reach + max(i, j), value);
}

// The second right side gets white noise in place of the residuals.
KERNEL add_samples(int count, const float* samples, const int* spans, const float* eyes, const float* drops,
                   const float* estimate, int longest, int nodes, int sheets, float thickness,
                   float lambertian, float scale, const float* white, int offset, float* matrix, float* sides,
                   int reach) {
    Sample s;
    if (thread_index() >= count || !s.read(thread_index(), samples, spans, eyes, drops, estimate, longest,
                                           nodes, sheets, thickness, lambertian, scale))
        return;
    const int size = nodes * s.per_node,
              draw = offset + s.view * NOISE_STRIDE + s.row - spans[3 * s.view + 1];
    const float pull = s.weight * s.residual;
    const float push = sqrtf(s.weight) * white[draw % NOISE_SAMPLES * LANES + s.lane];
    matrix += s.lane * size * (reach + 1), sides += s.lane * 2 * size;
    for (int a = 0; a < s.taps; ++a) {
        const int i = s.unknown(a);
        const float share = s.share(a);
        atomicAdd(sides + i, share * pull);
        atomicAdd(sides + size + i, share * push);
        for (int b = 0; b <= a; ++b) add_entry(matrix, reach, i, s.unknown(b), s.weight * share * s.share(b));
    }
}

// One thread an unknown and lane. Each adds the term (x - correlation * x_before)^2 / variance.
KERNEL add_prior(int count, const float* estimate, const float* mean, int per_node, float layer_sigma,
                 float layer_correlation, float sheet_sigma, float sheet_correlation, int frozen_rows,
                 float* matrix, float* sides, int reach) {
    if (thread_index() >= count) return;
    const int lane = thread_index() % LANES, i = thread_index() / LANES, which = i % per_node;
    matrix += lane * (count / LANES) * (reach + 1), sides += lane * 2 * (count / LANES);
    const bool of_layer = which < ROWS_PER_NODE;
    const int before = !of_layer ? i - per_node : which ? i - 1 : i - per_node + ROWS_PER_NODE - 1;
    const float sigma = of_layer ? layer_sigma : sheet_sigma;
    const float correlation = before < 0 ? 0 : of_layer ? layer_correlation : sheet_correlation;
    const float weight = 1 / (sigma * sigma * (1 - correlation) * (1 + correlation));
    const bool frozen = of_layer && i / per_node * ROWS_PER_NODE + which < frozen_rows;
    float surprise = estimate[i * LANES + lane] - mean[which];
    if (before >= 0) {
        surprise -= correlation * (estimate[before * LANES + lane] - mean[which]);
        atomicAdd(sides + before, weight * correlation * surprise);
        add_entry(matrix, reach, before, before, weight * correlation * correlation);
        add_entry(matrix, reach, before, i, -weight * correlation);
    }
    atomicAdd(sides + i, -weight * surprise);
    add_entry(matrix, reach, i, i, weight + (frozen ? FROZEN_WEIGHT : 0));
}

__device__ inline void add_sums(float* sums, float weight, float residual, float t) {
    atomicAdd(sums, weight);
    atomicAdd(sums + LANES, weight * t);
    atomicAdd(sums + 2 * LANES, weight * t * t);
    atomicAdd(sums + 3 * LANES, weight * residual);
    atomicAdd(sums + 4 * LANES, weight * residual * t);
}

KERNEL add_moments(int count, const float* samples, const int* spans, const float* eyes, const float* drops,
                   const float* estimate, int longest, int nodes, int sheets, float thickness,
                   float lambertian, float scale, float* moments) {
    Sample s;
    if (thread_index() >= count || !s.read(thread_index(), samples, spans, eyes, drops, estimate, longest,
                                           nodes, sheets, thickness, lambertian, scale))
        return;
    const int here = s.first + LAYER_TAPS / 2 - (s.right < 0.5f), below = s.node(sheets / 2) * ROWS_PER_NODE;
    add_sums(moments + here * MOMENTS * LANES + s.lane, s.weight, s.residual, s.tangent);
    add_sums(moments + (below * MOMENTS + MOMENTS / 2) * LANES + s.lane, s.weight, s.residual, s.slant);
}
