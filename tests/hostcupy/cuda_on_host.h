// Enough of CUDA to build the kernels with a host compiler and to run them over a launch grid.
//
// Blocks and threads run one after another. In a kernel with shared memory each thread is a coroutine, which
// runs as far as it can before the next one starts, so a missing barrier gives a wrong answer.

#undef _FORTIFY_SOURCE  // its longjmp refuses to change stacks
#define _XOPEN_SOURCE 700

#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <utility>
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

#define __global__
#define __device__
#define __shared__ static

struct Dimension {
    unsigned x;
};
static Dimension blockDim;

static inline int min(int a, int b) { return a < b ? a : b; }
static inline int max(int a, int b) { return a > b ? a : b; }

namespace host {

// As the driver does: take as many bytes as the parameter has, whatever the caller meant.
template <class T>
T argument(const void* bytes) {
    T value;
    memcpy(&value, bytes, sizeof value);
    return value;
}

template <class... T, size_t... I>
void call(void (*kernel)(T...), void** given, std::index_sequence<I...>) {
    kernel(argument<T>(given[I])...);
}

template <class... T>
void call(void (*kernel)(T...), void** given) {
    call(kernel, given, std::index_sequence_for<T...>());
}

}  // namespace host

#ifdef ON_THREADS
#include "cuda_on_threads.h"
#else

static Dimension threadIdx, blockIdx;

static inline void atomicAdd(float* address, float value) { *address += value; }

namespace host {

constexpr size_t STACK_BYTES = 32 * 1024;

static void (*run_thread)(void**);
static void** arguments;
static jmp_buf scheduler, waiting[1024];
static unsigned finished;

// Each is made once and then serves every block.
static void coroutine() {
    for (;;) {
        run_thread(arguments);
        ++finished;
        if (!_setjmp(waiting[threadIdx.x])) _longjmp(scheduler, 1);
    }
}

// swapcontext alone would do, but it makes a system call every time.
__attribute__((noinline)) static void resume() {
    static char* stacks[1024];
    if (_setjmp(scheduler)) return;
    if (stacks[threadIdx.x]) _longjmp(waiting[threadIdx.x], 1);
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[threadIdx.x] = static_cast<char*>(malloc(STACK_BYTES));
    context.uc_stack.ss_size = STACK_BYTES, context.uc_link = nullptr;
    makecontext(&context, coroutine, 0);
    setcontext(&context);
}

// False if some threads ended while others waited at a barrier.
static bool run_together() {
    finished = 0;
    for (unsigned round = 0; !finished; ++round)
        for (unsigned i = 0; i < blockDim.x; ++i) {
            threadIdx.x = (round + blockIdx.x) % 2 ? i : blockDim.x - 1 - i;
            resume();
        }
    return finished == blockDim.x;
}

// CuPy compiles with -ftz=true.
struct FlushToZero {
#ifdef __SSE2__
    const unsigned before = _mm_getcsr();
    FlushToZero() { _mm_setcsr(before | 0x8040); }
    ~FlushToZero() { _mm_setcsr(before); }
#endif
};

// Last first, so that nothing can lean on the natural order.
static bool launch(void (*thread)(void**), bool cooperates, unsigned blocks, unsigned threads,
                   void** given) {
    [[maybe_unused]] const FlushToZero flushing;
    run_thread = thread, arguments = given, blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x--;)
        if (!cooperates)
            for (threadIdx.x = threads; threadIdx.x--;) thread(given);
        else if (!run_together())
            return false;
    return true;
}

}  // namespace host

__attribute__((noinline)) static void __syncthreads() {
    if (!_setjmp(host::waiting[threadIdx.x])) _longjmp(host::scheduler, 1);
}

#endif

#define EXPORT(kernel, cooperates)                                                        \
    extern "C" int launch_##kernel(unsigned blocks, unsigned threads, void** arguments) { \
        const auto thread = [](void** given) { host::call(kernel, given); };              \
        return host::launch(thread, cooperates, blocks, threads, arguments);            \
    }
