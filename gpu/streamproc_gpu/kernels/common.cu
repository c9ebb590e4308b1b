// The files in this folder are compiled as one unit, this one first. They include no header.
//
// The launcher reads each KERNEL's parameter list. `count` comes first and is the number of threads (or of
// blocks, for a kernel whose threads cooperate). Arrays are C-contiguous with fewer than 2^31 elements.

#define KERNEL extern "C" __global__ void

// Past `count` in the last block, which may lie beyond the range of an int.
__device__ inline unsigned thread_index() { return blockIdx.x * blockDim.x + threadIdx.x; }

__device__ inline int clamped(int value, int low, int high) { return min(max(value, low), high); }

__device__ inline float blend(float from, float to, float share) { return from + share * (to - from); }

// An entry of a table that lets one launch serve many views: a number, or the address of an array.
using Word = long long;

// The row of a table whose share of the threads holds thread i. Each row begins with its first thread.
__device__ inline const Word* row_of(const Word* table, int rows, int words, unsigned i) {
    while (--rows && table[words] <= i) table += words;
    return table;
}

// A volume as slices normal to one of its axes, from its three sizes and its three strides.
struct Slices {
    int count, rows, cols, slice_stride, row_stride, col_stride;

    __device__ explicit Slices(const int* layout)
        : count(layout[0]),
          rows(layout[1]),
          cols(layout[2]),
          slice_stride(layout[3]),
          row_stride(layout[4]),
          col_stride(layout[5]) {}

    __device__ int at(int k, int row, int col) const {
        return k * slice_stride + row * row_stride + col * col_stride;
    }
};
