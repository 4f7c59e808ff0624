// Threads that share a list of tasks, and the scratch memory of each.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <new>
#include <system_error>
#include <thread>
#include <vector>

#ifdef __linux__
#include <pthread.h>
#include <sched.h>
#endif
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace gpuboson {

// A progress callback. The calling thread tells it the fraction of the work that is done, some 20
// times a second. It can stop the work by throwing.
using Tick = std::function<void(double)>;

// The most threads that a call may use, and where it reports its progress.
struct Team {
  int threads;
  Tick tick;
};

// Scratch memory that is aligned to 64 bytes. It grows on demand, and then loses its contents.
class Aligned {
 public:
  void* reserve(size_t bytes) {
    if (bytes > size_) {
      memory_.reset(::operator new(bytes, kAlignment));
      size_ = bytes;
    }
    return memory_.get();
  }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(void* memory) const { ::operator delete(memory, kAlignment); }
  };
  std::unique_ptr<void, Free> memory_;
  size_t size_ = 0;
};

// While one of these exists, its thread flushes subnormal results to 0. Factors that cancel to
// 1e-17 and are then multiplied together become subnormal, which costs some CPUs a hundred cycles
// each time. The matrices are scaled so that every number that matters is far larger.
class FlushSubnormals {
#if defined(__x86_64__)
 public:
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | _MM_FLUSH_ZERO_ON); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#else
 public:
  FlushSubnormals() {}
#endif
};

// Moves a new thread, which must not have ended, off the caller's core, and leaves it free to move
// again. In a virtual machine Linux takes an idle core for one that the host has withdrawn. It would
// queue the thread behind the caller for milliseconds, which is all that many calls last.
inline void move_to_another_core([[maybe_unused]] std::thread& thread) {
#ifdef __linux__
  cpu_set_t allowed;
  const int own = sched_getcpu();
  if (own < 0 || sched_getaffinity(0, sizeof allowed, &allowed) != 0) return;
  cpu_set_t others = allowed;
  CPU_CLR(own, &others);
  if (pthread_setaffinity_np(thread.native_handle(), sizeof others, &others) == 0)
    pthread_setaffinity_np(thread.native_handle(), sizeof allowed, &allowed);
#endif
}

// Calls run(task, scratch) for each task in [0, tasks), which take about `seconds` in all.
// Threads live for one call, so that a forked process inherits none.
template <class Run>
void parallel_for(size_t tasks, double seconds, const Team& team, Run run) {
  // With t threads the time is seconds / t + t * kThreadStartSeconds, which this count minimises.
  constexpr double kThreadStartSeconds = 40e-6;
  const size_t threads = std::min<double>(
      {std::sqrt(seconds / kThreadStartSeconds), double(team.threads), double(tasks)});

  std::atomic<size_t> next{0};
  std::exception_ptr failure;
  std::mutex failure_lock;
  auto work = [&](bool caller) {
    using Clock = std::chrono::steady_clock;
    auto last_tick = Clock::now();
    try {
      Aligned scratch;
      for (size_t task; (task = next++) < tasks;) {
        {
          FlushSubnormals flush;
          run(task, scratch);
        }
        if (caller && team.tick && Clock::now() - last_tick > std::chrono::milliseconds(50)) {
          team.tick(double(task + 1) / tasks);
          last_tick = Clock::now();
        }
      }
    } catch (...) {
      next = tasks;
      std::lock_guard<std::mutex> hold(failure_lock);
      if (!failure) failure = std::current_exception();
    }
  };

  std::vector<std::thread> workers;
  workers.reserve(threads);
  std::mutex starting;  // no worker ends while this is held
  try {
    std::lock_guard<std::mutex> hold(starting);
    while (workers.size() + 1 < threads)
      move_to_another_core(workers.emplace_back([&] {
        work(false);
        std::lock_guard<std::mutex> wait(starting);
      }));
  } catch (const std::system_error&) {
    // The system grants no more threads. Those that started do all the work.
  }
  work(true);
  for (std::thread& worker : workers) worker.join();
  if (failure) std::rethrow_exception(failure);
}

// Does the same for many cheap items: calls run(first, last, scratch) on blocks of about 50 us, or
// of `least_block` items if that is more. Items of over a millisecond go one at a time.
template <class Run>
void parallel_blocks(size_t items, double seconds_each, const Team& team, Run run,
                     size_t least_block = 1) {
  constexpr size_t kWidestVector = 8;
  const size_t block =
      seconds_each > 1e-3
          ? 1
          : std::max(least_block,
                     (size_t(50e-6 / seconds_each) / kWidestVector + 1) * kWidestVector);
  parallel_for((items + block - 1) / block, items * seconds_each, team,
               [&](size_t task, Aligned& scratch) {
                 run(task * block, std::min(items, (task + 1) * block), scratch);
               });
}

}  // namespace gpuboson
