// The multiplicative update of MLEM, in one pass over the volume.

KERNEL scale_by_ratio(int count, float* volume, const float* excess, const float* sensitivity,
                      float relaxation) {
    const unsigned i = thread_index();
    if (i < count && sensitivity[i] > 0)
        volume[i] *= fmaxf(1 + relaxation * excess[i] / sensitivity[i], 0.0f);
}
