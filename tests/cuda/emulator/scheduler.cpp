// Runs a kernel on the CPU, with a fiber for each CUDA thread.
//
// The schedule is the most adverse one that CUDA allows. Each lane runs alone until it must wait,
// and each warp runs alone until the next barrier. The order of blocks, warps and lanes is reversed
// in every other launch. So a kernel that lacks a barrier reads memory that was overwritten, or
// that is unset and so holds NaN.
#include <ucontext.h>

#include <cstddef>
#include <cstring>

struct Index {
  unsigned x;
};

constexpr int kSharedBytes = 48 * 1024, kStackBytes = 64 * 1024, kMaxThreads = 1024;

extern "C" {
Index threadIdx, blockIdx, blockDim, gridDim;
alignas(16) unsigned char shared[kSharedBytes + 64];
__attribute__((weak)) void __asan_poison_memory_region(const void*, size_t);
__attribute__((weak)) void __asan_unpoison_memory_region(const void*, size_t);
}

namespace {

#ifdef __x86_64__  // swapcontext makes a system call, and is 50 times slower
using Context = void*;
extern "C" void switch_stacks(Context* from, Context* to);
asm(".text\n.type switch_stacks, @function\nswitch_stacks:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov (%rsi), %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret");

void prepare(Context& context, char* stack, void (*start)()) {
  void** top = reinterpret_cast<void**>(stack + kStackBytes) - 2;
  top[0] = reinterpret_cast<void*>(start), top[1] = nullptr;
  context = top - 6;
}
#else
using Context = ucontext_t;
void switch_stacks(Context* from, Context* to) { swapcontext(from, to); }

void prepare(Context& context, char* stack, void (*start)()) {
  getcontext(&context);
  context.uc_stack = {stack, 0, kStackBytes};
  makecontext(&context, start, 0);
}
#endif

enum class Wait { kNothing, kWarp, kBlock, kEnded };

struct Thread {
  Context context;
  Wait wait;
  int line;
  unsigned shuffles;
  unsigned long long offered[2];  // a lane may offer its next value before another reads its last
};

Thread threads[kMaxThreads];
alignas(64) char stacks[kMaxThreads][kStackBytes + 64];  // 64 more, to spread them over the cache
Context scheduler;
void (*kernel)(void**);
void** kernel_arguments;
const char* failure;

void wait(Wait what, int line) {
  Thread& thread = threads[threadIdx.x];
  thread.wait = what, thread.line = line;
  switch_stacks(&thread.context, &scheduler);
}

void start() {
  kernel(kernel_arguments);
  wait(Wait::kEnded, 0);
}

// Runs a warp to its next block barrier, or to its end.
void run_warp(Thread* lanes, bool backwards) {
  do {
    for (int turn = 0; turn < 32; ++turn) {
      Thread& lane = lanes[backwards ? 31 - turn : turn];
      threadIdx.x = &lane - threads;
      switch_stacks(&scheduler, &lane.context);
    }
    for (int lane = 1; lane < 32; ++lane)
      if (lanes[lane].wait != lanes[0].wait || lanes[lane].line != lanes[0].line)
        failure = "the lanes of a warp do not all reach the same shuffle or barrier";
  } while (!failure && lanes[0].wait == Wait::kWarp);
}

void run_block(int warps, bool backwards) {
  for (int i = 0; i < 32 * warps; ++i) {
    threads[i].shuffles = 0;
    prepare(threads[i].context, stacks[i], start);
  }
  do {
    for (int turn = 0; turn < warps && !failure; ++turn)
      run_warp(threads + 32 * (backwards ? warps - 1 - turn : turn), backwards);
    for (int warp = 1; warp < warps && !failure; ++warp)
      if (threads[32 * warp].line != threads[0].line)
        failure = "the warps of a block do not all reach the same barrier";
  } while (!failure && threads[0].wait == Wait::kBlock);
}

}  // namespace

extern "C" unsigned long long emulated_shuffle(unsigned mask, unsigned long long bits, int source,
                                               int line) {
  if (mask != ~0u || source < 0 || source > 31) failure = "a shuffle leaves its warp";
  const unsigned thread = threadIdx.x, parity = threads[thread].shuffles++ % 2;
  threads[thread].offered[parity] = bits;
  wait(Wait::kWarp, line);
  return threads[thread / 32 * 32 + (source & 31)].offered[parity];
}

extern "C" void emulated_barrier(bool whole_block, int line) {
  wait(whole_block ? Wait::kBlock : Wait::kWarp, -line);
}

// Returns what went wrong, or null.
extern "C" const char* launch(void (*body)(void**), void** arguments, unsigned blocks,
                              unsigned block_threads, unsigned shared_bytes, bool backwards) {
  kernel = body, kernel_arguments = arguments, failure = nullptr;
  gridDim.x = blocks, blockDim.x = block_threads;
  unsigned char* const beyond = shared + shared_bytes;
  if (__asan_unpoison_memory_region) __asan_unpoison_memory_region(shared, sizeof shared);
  std::memset(beyond, 0xff, sizeof shared - shared_bytes);
  if (__asan_poison_memory_region)
    __asan_poison_memory_region(beyond, sizeof shared - shared_bytes);
  for (unsigned turn = 0; turn < blocks && !failure; ++turn) {
    blockIdx.x = backwards ? blocks - 1 - turn : turn;
    std::memset(shared, 0xff, shared_bytes);  // NaN, in float and in double
    run_block(block_threads / 32, backwards);
  }
  unsigned char untouched = 0xff;
  for (unsigned char* byte = beyond; byte < shared + sizeof shared; ++byte) untouched &= *byte;
  return untouched == 0xff ? failure : "a kernel wrote past its shared memory";
}
