// Enough of CUDA to build the kernels with a host compiler and to run them over a launch grid.
//
// Blocks and threads run one after another, last first, so that nothing can lean on the natural order.

#include <cmath>
#include <cstring>
#include <utility>
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

#define __global__
#define __device__

struct Dimension { unsigned x; };
static Dimension threadIdx, blockIdx, blockDim;

static inline int min(int a, int b) { return a < b ? a : b; }
static inline int max(int a, int b) { return a > b ? a : b; }
static inline void atomicAdd(float* address, float value) { *address += value; }

namespace host {

// As the driver does: take as many bytes as the parameter has, whatever the caller meant.
template <class T> T argument(const void* bytes) {
    T value;
    std::memcpy(&value, bytes, sizeof value);
    return value;
}

template <class... T, size_t... I> void call(void (*kernel)(T...), void** arguments, std::index_sequence<I...>) {
    kernel(argument<T>(arguments[I])...);
}

// CuPy compiles with -ftz=true.
struct FlushToZero {
#ifdef __SSE2__
    const unsigned before = _mm_getcsr();
    FlushToZero() { _mm_setcsr(before | 0x8040); }
    ~FlushToZero() { _mm_setcsr(before); }
#endif
};

template <class... T> void launch(void (*kernel)(T...), unsigned blocks, unsigned threads, void** arguments) {
    [[maybe_unused]] const FlushToZero flushing;
    blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x--;)
        for (threadIdx.x = threads; threadIdx.x--;) call(kernel, arguments, std::index_sequence_for<T...>());
}

}  // namespace host

#define EXPORT(kernel) \
    extern "C" void launch_##kernel(unsigned blocks, unsigned threads, void** arguments) { \
        host::launch(kernel, blocks, threads, arguments); \
    }
