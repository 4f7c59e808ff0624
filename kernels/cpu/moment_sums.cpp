// Cuts look-ahead sums into blocks of terms, shares them among threads, and merges their moments.
#include "moment_sums.h"

#include <map>
#include <tuple>

namespace gpuboson {
namespace {

#include "../arithmetic.h"
#include "moments.h"

constexpr double kSecondsPerColumnAndTerm = 0.2e-9;

// The 2^signs terms that start at term `index` << `signs`. They differ in their first `signs`
// signs.
struct Block {
  int signs;
  uint64_t index;
};

// Covers a range of terms with blocks of the full size, and with smaller ones at its two ends.
class Blocks {
 public:
  explicit Blocks(const Problem& problem) {
    // Setting up and merging a block costs as much as about 2^11 terms. Longer sums can afford
    // longer blocks, and still have many of them for each thread.
    signs_ = std::min(problem.sum.rows / 3 + 11, kMaxBlockSigns);
    for (uint64_t next = problem.start; next < problem.stop;) {
      const int fitting = 63 - __builtin_clzll(problem.stop - next);
      const int signs = std::min(fitting, __builtin_ctzll(next | uint64_t(1) << signs_));
      if (signs == signs_) {
        first_ = next >> signs, full_count_ = (problem.stop - next) >> signs;
        next += full_count_ << signs;
      } else {
        ends_.push_back({signs, next >> signs});
        next += uint64_t(1) << signs;
      }
    }
  }

  uint64_t size() const { return full_count_ + ends_.size(); }
  Block operator[](uint64_t i) const {
    return i < full_count_ ? Block{signs_, first_ + i} : ends_[i - full_count_];
  }

 private:
  int signs_;
  uint64_t first_ = 0, full_count_ = 0;
  std::vector<Block> ends_;
};

// Merges each block with its neighbour, in a binary tree whose root is the whole sum. The thread
// that finishes the later of two blocks merges them, so no thread waits, and only a few blocks are
// held at a time.
class Tree {
 public:
  Tree(const Problem& problem, Number* out)
      : start_(problem.start),
        stop_(problem.stop),
        signs_(problem.sum.rows - 1),
        depth_(problem.sum.depth),
        out_(reinterpret_cast<double*>(out)) {}

  // Adds one block of a problem. write(place) must write its moments and its sum of squares there.
  template <class Write>
  void add(size_t problem, Block block, Write write) {
    write(place(problem, block));
    while (block.signs < signs_) {
      const std::unique_ptr<double[]> halves = take_if_complete(problem, block);
      if (!halves) return;
      const long half = numbers(block.signs);
      Merge merge;
      merge.prepare(block.signs, 1, depth_);
      block = {block.signs + 1, block.index / 2};
      double* whole = place(problem, block);
      merge.run<1>(halves.get(), half, whole);
      double* sum_of_squares = whole + numbers(block.signs) - 2;
      sum_of_squares[0] = halves[half - 2] + halves[2 * half - 2], sum_of_squares[1] = 0;
    }
  }

 private:
  struct Halves {
    std::unique_ptr<double[]> numbers;
    int missing = 2;
  };
  using Key = std::tuple<size_t, int, uint64_t>;

  static Key key(size_t problem, Block block) { return {problem, block.signs, block.index / 2}; }

  long numbers(int signs) const { return 2 * (count_moments(signs, depth_) + 1); }

  double* place(size_t problem, Block block) {
    const long half = numbers(block.signs);
    if (block.signs == signs_) return out_ + problem * half;
    std::lock_guard<std::mutex> hold(lock_);
    Halves& halves = waiting_[key(problem, block)];
    if (!halves.numbers) {
      halves.numbers.reset(new double[2 * half]);
      const uint64_t other = block.index ^ 1;
      if (other << block.signs >= stop_ || (other + 1) << block.signs <= start_) {
        std::fill_n(&halves.numbers[other % 2 * half], half, 0.0);  // it is outside the range
        --halves.missing;
      }
    }
    return &halves.numbers[block.index % 2 * half];
  }

  // Marks the block as written. Returns it and its neighbour, if that is written too.
  std::unique_ptr<double[]> take_if_complete(size_t problem, Block block) {
    std::lock_guard<std::mutex> hold(lock_);
    const auto found = waiting_.find(key(problem, block));
    if (--found->second.missing > 0) return nullptr;
    return std::move(waiting_.extract(found).mapped().numbers);
  }

  const uint64_t start_, stop_;
  const int signs_, depth_;
  double* const out_;
  std::mutex lock_;
  std::map<Key, Halves> waiting_;
};

// A block too short to fill the lanes is summed term by term. This writes one term as a block of
// its own, whose only moment is the term itself.
void write_term(const Sum& sum, uint64_t term, double* out) {
  const auto* a = reinterpret_cast<const Complex<double>*>(sum.a);
  Complex<double> product{1, 0};
  for (int j = 0; j < sum.columns; ++j) {
    Complex<double> v = a[j];
    for (int i = 1; i < sum.rows; ++i)
      v = v + scaled(a[i * sum.columns + j], term >> (i - 1) & 1 ? -1.0 : 1.0);
    product = product * v;
  }
  out[0] = product.re, out[1] = product.im, out[2] = squared_modulus(product), out[3] = 0;
}

}  // namespace

size_t moments_width(int rows, int depth) { return count_moments(rows - 1, depth) + 1; }

void add_up_moments(const Isa& isa, const Problems& problems, size_t count, const Team& team,
                    Number* out) {
  if (count == 0) return;
  Problem shared;
  problems.describe(0, shared);
  for (int i = 1; i < shared.sum.rows; ++i) shared.sum.roots[i] = roots_of_unity(2);
  const MomentWalker& walker = shared.sum.float32 ? isa.float32_moments : isa.moments;
  const Blocks blocks(shared);
  Tree tree(shared, out);

  auto add_block = [&](size_t task, Aligned& scratch) {
    const size_t index = task / blocks.size();
    const Block block = blocks[task % blocks.size()];
    const bool fills_lanes = block.signs >= walker.min_signs;
    Sum sum = shared.sum;
    const size_t matrix_bytes = (size_t(sum.rows) * sum.columns * sizeof(Number) + 63) / 64 * 64;
    char* memory = static_cast<char*>(
        scratch.reserve(matrix_bytes + (fills_lanes ? walker.scratch(sum, block.signs) : 0)));
    sum.a = reinterpret_cast<const double*>(
        problems.gather(index, shared, reinterpret_cast<Number*>(memory)));
    if (fills_lanes) {
      tree.add(index, block, [&](double* place) {
        walker.walk(sum, block.signs, block.index, memory + matrix_bytes, place);
      });
      return;
    }
    for (uint64_t term = block.index << block.signs; term >> block.signs == block.index; ++term)
      tree.add(index, {0, term}, [&](double* place) { write_term(sum, term, place); });
  };
  const double terms = double(shared.stop - shared.start);
  const double seconds_each = 2e-6 + terms * shared.sum.columns * kSecondsPerColumnAndTerm;
  parallel_for(count * blocks.size(), count * seconds_each, team, add_block);
}

}  // namespace gpuboson
