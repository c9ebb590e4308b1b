// The kernels on real threads with real barriers, for ThreadSanitizer to watch.
//
// A team of threads runs every other block. Two copies of the library make two teams with a shared memory
// each, and nothing orders one team's work against the other's, as nothing orders blocks on a device.

#include <pthread.h>

#include <thread>
#include <vector>

static thread_local Dimension threadIdx, blockIdx;
static pthread_barrier_t barrier;
static std::vector<std::thread> team;

static inline void __syncthreads() { pthread_barrier_wait(&barrier); }

static inline void atomicAdd(float* address, float value) {
    float seen, sum;
    __atomic_load(address, &seen, __ATOMIC_RELAXED);
    do sum = seen + value;
    while (!__atomic_compare_exchange(address, &seen, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
}

namespace host {

static unsigned first_block;

// Returns at once; `join` waits.
static bool launch(void (*thread)(void**), bool cooperates, unsigned blocks, unsigned threads, void** given) {
    // Threads that do not cooperate are shared among a few, so that neighbours still meet.
    const unsigned members = cooperates ? threads : 7;
    blockDim.x = threads;
    pthread_barrier_init(&barrier, nullptr, members);
    for (unsigned member = 0; member < members; ++member)
        team.emplace_back([=] {
            for (blockIdx.x = first_block; blockIdx.x < blocks; blockIdx.x += 2) {
                for (threadIdx.x = member; threadIdx.x < threads; threadIdx.x += members) thread(given);
                if (cooperates) pthread_barrier_wait(&barrier);  // the next block has the shared memory
            }
        });
    return true;
}

extern "C" void set_first_block(unsigned block) { first_block = block; }

extern "C" void join() {
    for (std::thread& member : team) member.join();
    team.clear();
    pthread_barrier_destroy(&barrier);
}

}  // namespace host
