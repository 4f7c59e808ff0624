// Takes blocks of trials through the steps. A block goes through each step together, so that the
// matrices of the step's gates are made once for all its trials, and are never stored for long.
#include "progressive.h"

#include <future>

#include "register_state.h"

namespace gpuboson::progressive {
namespace {

constexpr size_t kMostUniforms = 1 << 20;      // that a block holds
constexpr size_t kLongState = 1 << 16;         // the gates of a larger state can be interrupted
constexpr double kLeastWatchedSeconds = 5e-3;  // a shorter call is not watched for Ctrl-C

struct Interrupted {};

// What the threads of one call share.
struct Shared {
  const Isa& isa;
  const Register& steps;
  const Job& job;
  Sizes sizes;
  std::vector<double> roots;
  std::atomic<bool> stop{false};
  std::atomic<size_t> steps_done{0};  // summed over the trials
};

// The trials [first, first + count) on their way through the steps.
class Block {
 public:
  Block(Shared& shared, size_t first, size_t count, double most_bytes)
      : shared_(shared),
        steps_(shared.steps),
        job_(shared.job),
        sizes_(shared.sizes),
        first_(first),
        count_(count),
        budget_{most_bytes},
        arriving_(count * steps_.columns),
        uniforms_(count * steps_.uniforms),
        photons_(count),
        detected_(count),
        rotations_(steps_.most_modes) {}

  void run() {
    start();
    const int32_t* entering = steps_.entering;
    const Gate* gates = steps_.gates;
    for (size_t i = 0; i < steps_.count; ++i) {
      const Step& step = steps_.steps[i];
      const Splitter& splitter = steps_.splitters[i];
      check_for_stop();
      prepare(step, splitter, entering, gates);
      take_step(step, splitter, entering);
      modes_ += step.entering;
      entering += step.entering, gates += modes_ - 1;
      modes_ -= splitter.rest == 0;
      shared_.steps_done.fetch_add(count_, std::memory_order_relaxed);
    }
    for (size_t trial = 0; trial < count_; ++trial) {
      int32_t *rows = rows_of(trial), *end = rows + detected_[trial];
      if (!std::is_sorted(rows, end)) std::sort(rows, end);
      std::fill(end, rows + job_.sources, kNowhere);
    }
  }

 private:
  int32_t* rows_of(size_t trial) const { return job_.rows + (first_ + trial) * job_.sources; }

  void check_for_stop() const {
    if (shared_.stop.load(std::memory_order_relaxed)) throw Interrupted();
  }

  void start() {
    shared_.isa.uniforms(job_.trials, first_, nullptr, count_, job_.purpose, steps_.uniforms,
                         uniforms_.data());
    const int32_t* column = job_.columns + first_ * job_.sources;
    for (size_t trial = 0; trial < count_; ++trial)
      for (int source = 0; source < job_.sources; ++source, ++column)
        if (*column >= 0) ++arriving_[*column * count_ + trial];
    std::fill_n(job_.probabilities + first_, count_, 1.0);
    std::fill_n(states_.reserve(count_, budget_), count_, Amplitude{1, 0});
  }

  // Makes the matrices of the step's gates and of its splitter, for the photons that the trials have.
  void prepare(const Step& step, const Splitter& splitter, const int32_t* entering,
               const Gate* gates) {
    totals_ = photons_;
    int least, most;
    auto find_range = [&] {
      least = kMaxPhotons, most = 0;
      for (int total : totals_) least = std::min(least, total), most = std::max(most, total);
    };
    // Gate 0 of a register of two modes meets all the photons, so it needs few of its matrices.
    auto prepare_gate = [&](int k, int modes) {
      rotations_[k].prepare(gates[k], modes == 2 ? least : 0, most, shared_.roots.data(), budget_);
    };
    find_range();
    for (int k = step.first_gate; k < modes_ - 1; ++k) prepare_gate(k, modes_);
    for (int i = 0; i < step.entering; ++i) {
      const int16_t* arriving = arriving_.data() + entering[i] * count_;
      for (size_t trial = 0; trial < count_; ++trial) totals_[trial] += arriving[trial];
      find_range();
      if (modes_ + i > 0) prepare_gate(modes_ + i - 1, modes_ + i + 1);
    }
    if (splitter.rest == 0) return;
    double* row = binomials_.reserve(size_t(most + 1) * (most + 2) / 2, budget_);
    row[0] = 1;
    for (int n = 1; n <= most; row += n++) {
      double* next = row + n;
      next[0] = splitter.rest * row[0], next[n] = splitter.share * row[n - 1];
      for (int c = 1; c < n; ++c) next[c] = splitter.rest * row[c] + splitter.share * row[c - 1];
    }
  }

  // The probability that the splitter sends `detected` of n photons to the detector.
  double binomial(int n, int detected) const {
    return binomials_.data()[n * (n + 1) / 2 + detected];
  }

  void take_step(const Step& step, const Splitter& splitter, const int32_t* entering) {
    Amplitude* held = states_.data();
    written_ = 0;
    for (size_t trial = 0; trial < count_; ++trial) {
      int modes = modes_, photons = photons_[trial];
      const Amplitude* state = held;
      if (modes - 2 >= step.first_gate && photons)
        rotate_all(held, modes, photons, step.first_gate);
      held += sizes_.size(modes, photons);
      for (int i = 0; i < step.entering; ++i, ++modes) {
        const int arriving = arriving_[entering[i] * count_ + trial];
        if (modes) {
          Amplitude* larger =
              larger_[i % 2].reserve(sizes_.size(modes + 1, photons + arriving), budget_);
          enter(rotations_[modes - 1], sizes_, state, modes, photons, arriving, larger);
          state = larger;
        }
        photons += arriving;
      }
      const double uniform = uniforms_[trial * steps_.uniforms + step.row];
      const int found = detect(state, modes, photons, splitter.rest == 0, uniform,
                               job_.probabilities[first_ + trial]);
      std::fill_n(rows_of(trial) + detected_[trial], found, step.row);
      detected_[trial] += found;
      photons_[trial] = photons - found;
    }
    std::swap(states_, next_states_);
  }

  // Applies the gates from `first_gate` to the last in turn. All but the last leave the last mode
  // alone, so they finish one part of the state at a time, while it is in the cache.
  void rotate_all(Amplitude* state, int modes, int photons, int first_gate) {
    if (modes - 3 >= first_gate) {
      const size_t* starts = sizes_.starts(modes);
      if (starts[photons + 1] > kLongState) check_for_stop();
      for (int s = 1; s <= photons; ++s) rotate_all(state + starts[s], modes - 1, s, first_gate);
    }
    rotate_last(rotations_[modes - 2], sizes_, state, modes, photons);
  }

  // Draws how many photons are detected, and appends the state that remains to `next_states_`.
  int detect(const Amplitude* state, int modes, int photons, bool leaves, double uniform,
             double& probability) {
    const size_t* starts = sizes_.starts(modes);
    const int fewest = modes == 1 ? photons : 0;  // that the last mode can hold
    double weights[kMaxPhotons + 1], total = 0;   // by the photons in the last mode
    for (int n = fewest; n <= photons; ++n) {
      Amplitude sum{};
      for (size_t i = starts[photons - n]; i < starts[photons - n + 1]; ++i)
        sum += state[i] * state[i];
      total += weights[n] = sum[0] + sum[1];
    }
    // If rounding lets no running sum exceed the target, the last possible count is taken.
    int found = photons;
    double chosen = 0, running = 0;
    for (int c = leaves ? fewest : 0; c <= photons && running <= uniform * total; ++c) {
      double weight = leaves ? weights[c] : 0;
      if (!leaves)
        for (int n = std::max(c, fewest); n <= photons; ++n) weight += weights[n] * binomial(n, c);
      if (weight > 0) found = c, chosen = weight, running += weight;
    }
    probability *= chosen / total;

    const int left = photons - found;
    const size_t begin = leaves ? starts[left] : 0, size = starts[left + 1] - begin;
    Amplitude* to = next_states_.reserve(written_ + size, budget_, written_) + written_;
    written_ += size;
    for (int s = leaves ? left : 0; s <= std::min(left, photons - fewest); ++s) {
      const double factor = std::sqrt((leaves ? 1 : binomial(photons - s, found)) / chosen);
      for (size_t i = starts[s]; i < starts[s + 1]; ++i) *to++ = factor * state[i];
    }
    return found;
  }

  Shared& shared_;
  const Register& steps_;
  const Job& job_;
  const Sizes& sizes_;
  const size_t first_, count_;
  Budget budget_;
  std::vector<int16_t> arriving_;  // (columns, trials): the photons that enter
  std::vector<double> uniforms_;   // (trials, uniforms)
  std::vector<int> photons_, detected_, totals_;
  int modes_ = 0;  // of the register, between two steps

  Buffer<Amplitude> states_, next_states_;  // those of all the trials, end to end
  size_t written_ = 0;                      // the amplitudes in `next_states_`
  Buffer<Amplitude> larger_[2];             // one trial's state as columns enter
  std::vector<Rotation> rotations_;
  Buffer<double> binomials_;
};

void run_blocks(Shared& shared, int threads) {
  const Job& job = shared.job;
  const size_t block = std::max<size_t>(
      1,
      std::min({job.block, kMostUniforms / shared.steps.uniforms, (job.count - 1) / threads + 1}));
  const size_t blocks = (job.count - 1) / block + 1;
  // A block that outgrows its share of the memory is run again, a trial at a time, with all of it.
  std::vector<char> overflowed(blocks);
  const double share = job.most_bytes / std::min<size_t>(threads, blocks);
  parallel_for(blocks, job.count * job.seconds_each, {threads, {}}, [&](size_t task, Aligned&) {
    try {
      Block(shared, task * block, std::min(block, job.count - task * block), share).run();
    } catch (const std::bad_alloc&) {
      overflowed[task] = true;
    }
  });
  FlushSubnormals flush;
  for (size_t trial = 0; trial < job.count; ++trial)
    if (overflowed[trial / block]) Block(shared, trial, 1, job.most_bytes).run();
}

}  // namespace

void measure(const Isa& isa, const Register& steps, const Job& job, const Team& team) {
  Shared shared{isa, steps, job, Sizes(steps.most_modes, job.sources), {}};
  for (int n = 0; n <= job.sources; ++n) shared.roots.push_back(std::sqrt(n));
  if (job.count * job.seconds_each < kLeastWatchedSeconds) return run_blocks(shared, team.threads);

  // One trial may take minutes, so this thread does none, and stays free to report and to stop them.
  auto work = std::async(std::launch::async | std::launch::deferred,
                         [&] { run_blocks(shared, team.threads); });
  try {
    while (work.wait_for(std::chrono::milliseconds(50)) == std::future_status::timeout)
      team.tick(std::min(1.0, double(shared.steps_done) / steps.count / job.count));
  } catch (...) {
    shared.stop = true;
    work.wait();
    throw;
  }
  work.get();
}

}  // namespace gpuboson::progressive
