// Cuts sums into chunks of ranges, shares the chunks among threads, and adds them up.
#include "sums.h"

#include <stdexcept>

namespace gpuboson {
namespace {

constexpr uint64_t kChunkTerms = 1 << 15;  // 0.3 ms at 20 columns: set-up is under 1% of that
constexpr size_t kWaveNumbers = 1 << 18;   // partial sums in one wave of chunks: 4 MB
// The most terms in a range of plain_walk.h, unless one row alone has more.
constexpr uint64_t kPlainSteps = 128;
constexpr double kSecondsPerColumnAndTerm = 0.5e-9;

// Many CPUs take 90 cycles for a 64-bit division, which would be noticeable in a short sum.
uint64_t divide(uint64_t a, uint64_t b) {
  return (a | b) >> 32 ? a / b : uint32_t(a) / uint32_t(b);
}

int most_check_columns(const Sum& sum) { return sum.columns - (sum.minors ? 3 : 2); }

// How one sum is cut: into ranges, in which rows 1 to `low` vary, and into chunks of ranges.
struct Layout {
  Walk* walk;
  int low;
  uint64_t first, last;  // ranges
  uint64_t per_chunk;

  uint64_t chunks() const { return divide(last - first + per_chunk - 1, per_chunk); }
};

// Chooses the longest ranges that start and stop where asked and leave few lanes idle.
Layout choose_layout(const Isa& isa, const Problem& problem) {
  const Sum& sum = problem.sum;
  auto aligned = [&](uint64_t length) {
    return divide(problem.start, length) * length == problem.start &&
           divide(problem.stop, length) * length == problem.stop;
  };
  const bool paired = sum.columns >= 5 && sum.rows > kInnerSigns && sum.order[kInnerSigns] == 2 &&
                      sum.check_columns == most_check_columns(sum) && aligned(1 << kInnerSigns);
  if (sum.gradients && !paired) throw std::invalid_argument("gradients need four single rows");
  const bool only_forward = !sum.minors && !sum.gradients;
  const Walker& in_pairs = only_forward    ? isa.permanent
                           : sum.gradients ? isa.gradients
                           : sum.float32   ? isa.float32
                                           : isa.paired;
  const Walker& walker = paired ? in_pairs : isa.plain;
  const uint64_t lanes = walker.lanes;

  const int most_signs = only_forward    ? kUnrolledSigns + kMaxForwardSigns
                         : sum.gradients ? kInnerSigns + kMaxGradientSigns
                         : sum.float32   ? kInnerSigns + kMaxFloat32Signs
                                         : kInnerSigns + kMaxWalkedSigns;

  int low = paired ? kInnerSigns : 0;
  uint64_t length = 1 << low;
  for (; low + 1 < sum.rows; ++low) {
    const uint64_t longer = length * sum.order[low + 1];
    const uint64_t ranges = divide(problem.stop - problem.start, longer);
    const bool allowed =
        paired ? (!only_forward || sum.order[low + 1] == 2) && longer <= uint64_t(1) << most_signs
               : low == 0 || longer <= kPlainSteps;
    const uint64_t idle = -ranges & (lanes - 1);
    if (!allowed || !aligned(longer) || idle * 6 > ranges) break;
    length = longer;
  }
  // A chunk of gradients is longer, since it has many more results to add up.
  const bool is_fast = &walker == &isa.float32 || &walker == &isa.permanent;
  const uint64_t terms = kChunkTerms << (sum.gradients ? 2 : is_fast);
  return {walker.walk, low, divide(problem.start, length), divide(problem.stop, length),
          std::max<uint64_t>(1, divide(terms, length * lanes)) * lanes};
}

void add_chunk(const Isa& isa, const Problems& problems, size_t index, Problem& problem,
               const Layout& layout, uint64_t chunk, Aligned& scratch, Number* out) {
  Sum& sum = problem.sum;
  const size_t needed = sum.gradients ? isa.gradient_scratch(sum) : isa.walk_scratch(sum.columns);
  const size_t walk_bytes = (needed + 63) / 64 * 64;
  char* memory = static_cast<char*>(
      scratch.reserve(walk_bytes + size_t(sum.rows) * sum.columns * sizeof(Number)));
  sum.a = reinterpret_cast<const double*>(
      problems.gather(index, problem, reinterpret_cast<Number*>(memory + walk_bytes)));
  for (int i = 1; i < sum.rows; ++i)
    sum.roots[i] =
        sum.order[i] == sum.order[i - 1] ? sum.roots[i - 1] : roots_of_unity(sum.order[i]);
  const uint64_t first = layout.first + chunk * layout.per_chunk;
  layout.walk(sum, layout.low, first, std::min(layout.last, first + layout.per_chunk), memory,
              reinterpret_cast<double*>(out));
}

}  // namespace

const double* roots_of_unity(int order) {
  static std::once_flag computed[kMaxPhotons + 2];
  static std::vector<Number> roots[kMaxPhotons + 2];
  std::call_once(computed[order], [order] {
    const long double quarter = std::acos(0.0L);
    for (int d = 0; d < order; ++d) {
      const long double angle = quarter * (4 * d % order) / order;
      Number root(double(std::cos(angle)), double(std::sin(angle)));
      for (int turn = 0; turn < 4 * d / order; ++turn) root = {-root.imag(), root.real()};
      roots[order].push_back(root);
    }
  });
  return reinterpret_cast<const double*>(roots[order].data());
}

uint64_t count_terms(const Sum& sum) {
  uint64_t terms = 1;
  for (int i = 0; i < sum.rows; ++i)
    if (__builtin_mul_overflow(terms, uint64_t(sum.order[i]), &terms) ||
        terms > uint64_t(1) << kMaxTermBits)
      throw std::invalid_argument("the sum has more than 2^62 terms");
  return terms;
}

int count_check_columns(const Sum& sum) {
  int degree = 0;
  for (int i = 1; i < sum.rows; ++i) degree += sum.order[i] - 1;
  return std::max(0, std::min(degree - 1, most_check_columns(sum)));
}

void add_up(const Isa& isa, const Problems& problems, size_t count, int width, const Team& team,
            Number* out) {
  if (count == 0) return;
  Problem sample;
  problems.describe(0, sample);
  const double seconds_per_term = sample.sum.columns * kSecondsPerColumnAndTerm;

  // First the threads share out the problems, and sum at once those that have only one chunk.
  std::vector<uint64_t> chunks(count);
  std::atomic<bool> any_long{false};
  const Team across_problems{team.threads, [&](double done) { team.tick(any_long ? 0 : done); }};
  const double typical =
      1e-6 + std::min(sample.stop - sample.start, kChunkTerms) * seconds_per_term;
  parallel_for(count, count * typical, across_problems, [&](size_t index, Aligned& scratch) {
    Problem problem;
    problems.describe(index, problem);
    const Layout layout = choose_layout(isa, problem);
    if (layout.chunks() == 1) {
      add_chunk(isa, problems, index, problem, layout, 0, scratch, out + index * width);
    } else {
      std::fill_n(out + index * width, width, Number{});
      chunks[index] = layout.chunks();
      any_long = true;
    }
  });

  // Then they share out the chunks of the longer problems, in waves whose size bounds the memory.
  double total = 0, finished = 0;
  for (uint64_t of_problem : chunks) total += of_problem;
  struct Task {
    size_t index;
    uint64_t chunk;
  };
  std::vector<Task> wave;
  std::vector<Number> partial;
  std::vector<std::complex<long double>> running(width);
  const Team in_wave{team.threads,
                     [&](double done) { team.tick((finished + done * wave.size()) / total); }};
  for (Task next{0, 0}; next.index < count; finished += wave.size()) {
    wave.clear();
    while (next.index < count && wave.size() < kWaveNumbers / width) {
      if (next.chunk < chunks[next.index]) {
        wave.push_back({next.index, next.chunk++});
      } else {
        next = {next.index + 1, 0};
      }
    }
    partial.resize(wave.size() * width);
    parallel_for(wave.size(), wave.size() * kChunkTerms * seconds_per_term, in_wave,
                 [&](size_t task, Aligned& scratch) {
                   Problem problem;
                   problems.describe(wave[task].index, problem);
                   add_chunk(isa, problems, wave[task].index, problem, choose_layout(isa, problem),
                             wave[task].chunk, scratch, &partial[task * width]);
                 });
    for (size_t task = 0; task < wave.size(); ++task) {
      const auto [index, chunk] = wave[task];
      if (chunk == 0) std::fill(running.begin(), running.end(), 0);
      for (int l = 0; l < width; ++l) running[l] += partial[task * width + l];
      if (chunk + 1 == chunks[index])
        for (int l = 0; l < width; ++l) out[index * width + l] = Number(running[l]);
    }
    if (!wave.empty()) team.tick((finished + wave.size()) / total);
  }
}

}  // namespace gpuboson
