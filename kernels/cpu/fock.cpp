// Shares full distributions and their gradients among lanes and threads. A state's arithmetic is the
// same however they are shared, and sums over states have a fixed order. So the number of threads
// changes no bit.
#include "fock.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "dispatch.h"

namespace gpuboson::fock {
namespace {

constexpr double kSecondsPerState = 3e-9;  // of one matrix on one core, with its earlier layers
// With a matrix in each lane, a larger layer would leave the cache, and be no faster.
constexpr size_t kMostStatesAcross = 1 << 15;
// A longer matrix is always cut into ranges of states, so that Ctrl-C gets its turn.
constexpr double kLongestTaskSeconds = 20e-3;
constexpr size_t kRangeStates = 1 << 14;
constexpr size_t kPadding = 8;  // the doubles that a vector may read beyond either end of an array

// Returns `FockLayer::sizes` for up to this many photons.
std::vector<size_t> layer_sizes(int modes, int photons) {
  const size_t width = modes + 1;
  std::vector<size_t> sizes((photons + 1) * width, 0);
  std::fill_n(sizes.begin(), width, 1);
  for (int k = 1; k <= photons; ++k)
    for (int mode = modes - 1; mode >= 0; --mode) {
      sizes[k * width + mode] = sizes[k * width + mode + 1] + sizes[(k - 1) * width + mode];
      if (sizes[k * width + mode] >> 56) throw std::invalid_argument("too many Fock states");
    }
  return sizes;
}

// Large arrays ask for huge pages, as NumPy's do. Page faults would otherwise take a third of the
// time.
double* reserve_doubles(Aligned& scratch, size_t count) {
  const size_t bytes = count * sizeof(double);
  void* memory = scratch.reserve(bytes);
#ifdef MADV_HUGEPAGE
  constexpr size_t kHugePage = 1 << 21;
  if (const size_t skipped = -uintptr_t(memory) % kHugePage; bytes >= 8 * kHugePage)
    madvise(static_cast<char*>(memory) + skipped, bytes - skipped, MADV_HUGEPAGE);
#endif
  return static_cast<double*>(memory);
}

// Cuts the steps of a matrix into ranges of states, which depend on its size alone. It takes them
// in turn, or shares them among a team.
class Ranges {
 public:
  Ranges() = default;
  // `total` counts the states of all the steps to come, for the progress.
  Ranges(const Team& team, double total) : team_(&team), total_(total) {}

  static size_t count(size_t states, size_t length) { return (states + length - 1) / length; }

  // Calls take(range, first, last, scratch) for each range of this `length`. The step takes about
  // as long as adding a photon does for `work` states.
  template <class Take>
  void each(size_t states, size_t length, size_t work, Take take) {
    const auto one = [&](size_t range, Aligned& scratch) {
      take(range, range * length, std::min(states, (range + 1) * length), scratch);
    };
    if (!team_) {
      for (size_t range = 0; range * length < states; ++range) one(range, scratch_);
      return;
    }
    const Team in_layer{team_->threads,
                        [&](double share) { team_->tick((done_ + share * work) / total_); }};
    parallel_for(count(states, length), work * kSecondsPerState, in_layer, one);
    team_->tick((done_ += work) / total_);
  }

 private:
  const Team* team_ = nullptr;
  double total_ = 0, done_ = 0;
  Aligned scratch_;
};

// The matrices that go through their layers together: `used` of them from number `first`, side by
// side in `lanes` lanes.
struct Group {
  size_t first;
  int used, lanes;

  FockStep::Kind kind() const {
    return lanes > 1 ? FockStep::kAcrossMatrices : FockStep::kAlongRuns;
  }
};

// Complex numbers for the states of a layer, or for the modes, in a layout of fock_step.h.
struct Numbers {
  double* data;
  size_t plane;
};

// Takes groups of matrices through all their layers and, for a gradient, back again.
class Layers {
 public:
  Layers(const Interference& job, double* probabilities, const Gradient* gradient)
      : job_(job),
        sizes_(layer_sizes(job.modes, job.photons)),
        probabilities_(probabilities),
        gradient_(gradient) {}

  size_t states(int photons) const { return photons < 0 ? 0 : sizes_[photons * (job_.modes + 1)]; }

  // The work of one matrix, as `Ranges` counts it.
  double work() const {
    double total = 0;
    for (int k = 1; k <= job_.photons; ++k) total += states(k);
    return gradient_ ? 2 * total : total;
  }

  void run(const Isa& isa, const Group& group, Aligned& scratch, Ranges& ranges) const {
    const int m = job_.modes, n = job_.photons;
    // Without a gradient, the last layer goes straight to the result, and the others alternate
    // between two arrays. With one, the others are all kept, and the cotangents alternate.
    const int top = gradient_ ? n : n - 1, kept = gradient_ ? n : 0;
    Numbers form, shares{}, alternating[2], layers[kMaxFockPhotons + 1];
    const auto lay_out = [&](double* memory) {
      size_t size = 0;
      const auto take = [&](size_t count) {
        const size_t plane = padded(count * group.lanes), start = size + kPadding;
        size = start + 2 * plane;
        if (!memory) return Numbers{};
        if (gradient_) {
          std::fill_n(memory + start - kPadding, kPadding, 0.0);
          std::fill_n(memory + start + plane - kPadding, kPadding, 0.0);
        }
        return Numbers{memory + start, plane};
      };
      form = take(m);
      for (int i : {0, 1}) alternating[i] = take(states(top - i));
      for (int k = 0; k <= top; ++k)
        layers[k] = k < kept ? take(states(k)) : alternating[(top - k) % 2];
      if (gradient_) shares = take(m * Ranges::count(states(n - 1), back_range()));
      return size;
    };
    lay_out(reserve_doubles(scratch, lay_out(nullptr)));
    if (!gradient_) layers[n] = {};

    forwards(isa, group, form.data, layers, ranges);
    for (int k = kept - 1; k >= 0; --k) {
      gather_form(group, k, form.data);
      const Numbers &of_product = alternating[(n - 1 - k) % 2],
                    &of_layer = alternating[(n - k) % 2];
      const FockBackStep step{layer(k),        group.kind(),     form.data,
                              layers[k].data,  of_product.data,  of_layer.data,
                              layers[k].plane, of_product.plane, of_layer.plane};
      backwards(isa, group, step, shares.data, ranges);
    }
  }

 private:
  static size_t padded(size_t doubles) { return (doubles / kPadding + 2) * kPadding; }

  // The states in a range of a backward step. Each of them has a child for every mode.
  size_t back_range() const { return 4 * kRangeStates / job_.modes + 1; }

  FockLayer layer(int photons) const {
    return {job_.modes, photons, sizes_.data(), job_.factors, job_.weight};
  }

  void forwards(const Isa& isa, const Group& group, double* form, const Numbers* layers,
                Ranges& ranges) const {
    const int n = job_.photons, lanes = group.lanes;
    std::fill_n(layers[0].data, lanes, 1.0);  // the vacuum
    std::fill_n(layers[0].data + (lanes > 1 ? lanes : layers[0].plane), lanes, 0.0);
    for (int k = 1; k <= n; ++k) {
      gather_form(group, k - 1, form);
      FockStep step{layer(k),           group.kind(),   group.used,          form,
                    layers[k - 1].data, layers[k].data, layers[k - 1].plane, layers[k].plane};
      const size_t start = group.first * states(n);
      if (k == n && probabilities_) step.probabilities = probabilities_ + start;
      if (k == n && gradient_) step.of_probabilities = gradient_->cotangents + start;
      ranges.each(
          states(k), kRangeStates, states(k),
          [&](size_t, size_t first, size_t last, Aligned&) { isa.fock_step(step, first, last); });
    }
  }

  // Takes one step back, and adds its ranges' `shares` to the gradient in a fixed order.
  void backwards(const Isa& isa, const Group& group, const FockBackStep& step, double* shares,
                 Ranges& ranges) const {
    const int photon = step.layer.photons;
    const size_t form_size = 2 * size_t(job_.modes) * group.lanes;
    ranges.each(states(photon), back_range(), states(photon + 1),
                [&](size_t range, size_t first, size_t last, Aligned& scratch) {
                  isa.fock_back_step(step, first, last,
                                     scratch.reserve(isa.fock_back_scratch(job_.modes)),
                                     shares + range * form_size);
                });
    for (size_t range = 1; range < Ranges::count(states(photon), back_range()); ++range)
      for (size_t i = 0; i < form_size; ++i) shares[i] += shares[range * form_size + i];
    const double scale = job_.scales[photon];
    each_entry(group, group.used, photon, [&](size_t entry, size_t real, size_t imag) {
      gradient_->out[entry] += std::complex<double>(scale * shares[real], -scale * shares[imag]);
    });
  }

  // Writes the scaled column of one photon, in the layout of the layers.
  void gather_form(const Group& group, int photon, double* form) const {
    const double scale = job_.scales[photon];
    each_entry(group, group.lanes, photon, [&](size_t entry, size_t real, size_t imag) {
      form[real] = scale * job_.matrices[entry].real();
      form[imag] = scale * job_.matrices[entry].imag();
    });
  }

  // Calls visit(entry, real, imag) for each entry of a photon's column in the first `count` lanes,
  // with its index in the stack and those of its parts in a form. A spare lane repeats the first.
  template <class Visit>
  void each_entry(const Group& group, int count, int photon, Visit visit) const {
    const size_t m = job_.modes, lanes = group.lanes;
    const size_t stride = lanes > 1 ? 2 * lanes : 1, plane = lanes > 1 ? lanes : m;
    for (int lane = 0; lane < count; ++lane) {
      const size_t column =
          (group.first + (lane < group.used ? lane : 0)) * m * job_.width + job_.columns[photon];
      for (size_t i = 0; i < m; ++i)
        visit(column + i * job_.width, i * stride + lane, i * stride + plane + lane);
    }
  }

  const Interference& job_;
  const std::vector<size_t> sizes_;
  double* const probabilities_;
  const Gradient* const gradient_;
};

}  // namespace

size_t count_states(int modes, int photons) {
  return layer_sizes(modes, photons)[size_t(photons) * (modes + 1)];
}

void interfere(const Isa& chosen, const Interference& job, const Team& team, double* probabilities,
               const Gradient* gradient) {
  const Layers layers(job, probabilities, gradient);
  const int n = job.photons;
  const double seconds_each = 100e-9 + kSecondsPerState * layers.work();
  const Isa& isa = isa_for(chosen, seconds_each * job.count);
  const bool has_ranges = layers.states(n) > kRangeStates;
  const bool fills_threads = job.count >= 2 * size_t(team.threads);
  // The two layouts add a gradient's terms in different orders, so for a gradient the number of
  // threads must not choose between them.
  const bool goes_across = layers.states(n - 1) <= kMostStatesAcross &&
                           (!gradient || !has_ranges || job.count >= size_t(isa.lanes));
  const bool shares_ranges = has_ranges && !fills_threads && !(gradient && goes_across);
  if (seconds_each > kLongestTaskSeconds || shares_ranges) {
    Ranges shared(team, job.count * layers.work());
    Aligned scratch;
    for (size_t index = 0; index < job.count; ++index)
      layers.run(isa, {index, 1, 1}, scratch, shared);
    return;
  }

  const size_t lanes = goes_across ? isa.lanes : 1;
  const size_t block = (size_t(50e-6 / seconds_each) / lanes + 1) * lanes;
  parallel_for((job.count + block - 1) / block, job.count * seconds_each, team,
               [&](size_t task, Aligned& scratch) {
                 Ranges in_turn;
                 const size_t last = std::min(job.count, (task + 1) * block);
                 for (size_t first = task * block; first < last;) {
                   const size_t left = std::min(lanes, last - first);
                   const int used = 2 * left > lanes ? int(left) : 1;
                   layers.run(isa, {first, used, used > 1 ? int(lanes) : 1}, scratch, in_turn);
                   first += used;
                 }
               });
}

void add_distinguishable(const Isa& chosen, size_t count, int modes, int photons,
                         const double* before, const double* chances, const Team& team,
                         double* after) {
  const std::vector<size_t> sizes = layer_sizes(modes, photons + 1);
  const std::vector<double> ones(photons + 2, 1.0);
  const FockLayer layer{modes, photons + 1, sizes.data(), ones.data(), 1};
  const size_t parents = layer.size(photons, 0), states = layer.size(photons + 1, 0);
  const double seconds_each = 50e-9 + kSecondsPerState / 2 * states;
  const Isa& isa = isa_for(chosen, seconds_each * count);
  parallel_blocks(count, seconds_each, team, [&](size_t first, size_t last, Aligned& scratch) {
    // The inputs are copied, because a vector may read beyond their ends.
    double* form =
        static_cast<double*>(scratch.reserve((modes + parents + kPadding) * sizeof(double)));
    std::fill_n(form + modes + parents, kPadding, 0.0);
    FockStep step{};
    step.layer = layer, step.kind = FockStep::kReal;
    step.form = form, step.previous = form + modes;
    for (size_t index = first; index < last; ++index) {
      std::copy_n(chances + index * modes, modes, form);
      std::copy_n(before + index * parents, parents, form + modes);
      step.next = after + index * states;
      isa.fock_step(step, 0, states);
    }
  });
}

void add_distinguishable_backwards(const Isa& chosen, size_t count, int modes, int photons,
                                   const double* of_after, Factor wanted, const double* other,
                                   const Team& team, double* out) {
  const std::vector<size_t> sizes = layer_sizes(modes, photons + 1);
  const std::vector<double> ones(photons + 2, 1.0);
  const FockLayer layer{modes, photons, sizes.data(), ones.data(), 1};
  const size_t parents = layer.size(photons, 0), states = layer.size(photons + 1, 0);
  const size_t other_size = wanted == kChances ? parents : modes;
  const double seconds_each = 50e-9 + kSecondsPerState / 2 * states;
  const Isa& isa = isa_for(chosen, seconds_each * count);
  const size_t own = isa.fock_back_scratch(modes);
  parallel_blocks(count, seconds_each, team, [&](size_t first, size_t last, Aligned& scratch) {
    // The inputs are copied, because a vector may read before their starts.
    char* memory = static_cast<char*>(
        scratch.reserve(own + (kPadding + other_size + states) * sizeof(double)));
    double* factor = std::fill_n(reinterpret_cast<double*>(memory + own), kPadding, 0.0);
    // The kernel reads only one of the form and the polynomial.
    FockBackStep step{layer, FockStep::kReal, factor, factor, factor + other_size};
    for (size_t index = first; index < last; ++index) {
      std::copy_n(other + index * other_size, other_size, factor);
      std::copy_n(of_after + index * states, states, factor + other_size);
      if (wanted == kDistributions) step.of_polynomial = out + index * parents;
      isa.fock_back_step(step, 0, parents, memory,
                         wanted == kChances ? out + index * modes : nullptr);
    }
  });
}

}  // namespace gpuboson::fock
