// The steps of MLEM that treat each value alone.

// The multiplicative update, in one pass over the volume.
KERNEL scale_by_ratio(int count, float* volume, const float* excess, const float* sensitivity,
                      float relaxation) {
    const unsigned i = thread_index();
    if (i < count && sensitivity[i] > 0)
        volume[i] *= fmaxf(1 + relaxation * excess[i] / sensitivity[i], 0.0f);
}

// The ratio of data to prediction, less 1, in place of the prediction. Both are raised by `shift`.
KERNEL ratio_excess(int count, float* predicted, const float* data, const float* mask, float shift,
                    float max_ratio) {
    const unsigned i = thread_index();
    if (i >= count) return;
    const float residual = (data[i] - predicted[i]) * mask[i];
    predicted[i] = residual / fmaxf(predicted[i] + shift, residual / max_ratio);
}
