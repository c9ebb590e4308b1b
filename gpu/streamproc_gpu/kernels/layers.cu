// The layer model's normal equations. Every kernel gathers, so none needs an atomic or a barrier.
//
//     sample[c, b, r] = pattern[c, b] + sum over f of gains[c, f, b] * fields[c, f, r + offsets[f, b]]
//
// for column c, bin b and the rows r in spans[b].

// W A x. One thread a sample.
KERNEL weigh_samples(int count, float* samples, const float* weight, const float* fields, const float* pattern,
                     const float* gains, const int* offsets, const int* spans, int maps, int bins, int rows,
                     int length) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const int row = i % rows, bin = i / rows % bins, col = i / rows / bins;
    float total = 0;
    if (spans[2 * bin] <= row && row < spans[2 * bin + 1]) {
        total = pattern[col * bins + bin];
        for (int f = 0; f < maps; ++f)
            total += gains[(col * maps + f) * bins + bin] *
                     fields[(col * maps + f) * length + row + offsets[f * bins + bin]];
        total *= weight[i];
    }
    samples[i] = total;
}

// The transpose of A. One thread a cell of a field.
KERNEL gather_samples(int count, float* fields, const float* samples, const float* gains, const int* offsets,
                      const int* spans, int maps, int bins, int rows, int length) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const int place = i % length, f = i / length % maps, col = i / length / maps;
    float total = 0;
    for (int bin = 0; bin < bins; ++bin) {
        const int row = place - offsets[f * bins + bin];
        if (spans[2 * bin] <= row && row < spans[2 * bin + 1])
            total += gains[(col * maps + f) * bins + bin] * samples[(col * bins + bin) * rows + row];
    }
    fields[i] = total;
}

// target = keep * target + add * Q x, where Q x is given for the pattern. Each mode across has `width` unknowns.
KERNEL add_prior(int count, float* target, float keep, const float* x, float add, const float* precision,
                 const float* of_pattern, int split, int bins, int width) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const int col = i / width, own = i % width;
    if (own >= split + bins) return;
    const float pull = own < split ? precision[col * split + own] * x[i] : of_pattern[col * bins + own - split];
    target[i] = keep * target[i] + add * pull;
}

// A small complex matrix times the maps' modes. One thread a complex mode of one map.
KERNEL mix_maps(int count, float* out, const float* x, const float* inverse, const int* group, int maps,
                int modes, int width) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const int k = i % modes, f = i / modes % maps, col = i / modes / maps;
    float real = 0, imaginary = 0;
    for (int g = 0; g < maps; ++g) {
        const float* factor = inverse + 2 * (((group[col] * maps + f) * maps + g) * modes + k);
        const float* value = x + col * width + 2 * (g * modes + k);
        real += factor[0] * value[0] - factor[1] * value[1];
        imaginary += factor[0] * value[1] + factor[1] * value[0];
    }
    out[col * width + 2 * (f * modes + k)] = real;
    out[col * width + 2 * (f * modes + k) + 1] = imaginary;
}
