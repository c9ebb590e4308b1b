// The files in this folder are compiled as one unit, this one first. They include no header.
//
// The launcher reads each KERNEL's parameter list. `count` comes first and is the number of threads (or of
// blocks, for a kernel whose threads cooperate). Arrays are C-contiguous with fewer than 2^31 elements.

#define KERNEL extern "C" __global__ void

// Past `count` in the last block, which may lie beyond the range of an int.
__device__ inline unsigned thread_index() { return blockIdx.x * blockDim.x + threadIdx.x; }

__device__ inline int clamped(int value, int low, int high) { return min(max(value, low), high); }

__device__ inline float blend(float from, float to, float share) { return from + share * (to - from); }
