// Shares full distributions among lanes and threads. A state's arithmetic is the same however they
// are shared, so the number of threads changes no bit.
#include "fock.h"

#include "dispatch.h"

namespace gpuboson::fock {
namespace {

constexpr double kSecondsPerState = 3e-9;  // of one matrix on one core, with its earlier layers
// With a matrix in each lane, a larger layer would leave the cache, and be no faster.
constexpr size_t kMostStatesAcross = 1 << 15;
// A longer matrix is always cut into ranges of states, so that Ctrl-C gets its turn.
constexpr double kLongestTaskSeconds = 20e-3;
constexpr size_t kRangeStates = 1 << 14;
constexpr size_t kPadding = 8;  // the doubles that a vector may read beyond the end of an array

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

// Takes one matrix, or one in each lane, through all its layers.
class Layers {
 public:
  Layers(const Interference& job, double* probabilities)
      : job_(job), sizes_(layer_sizes(job.modes, job.photons)), probabilities_(probabilities) {}

  size_t states(int photons) const { return photons < 0 ? 0 : sizes_[photons * (job_.modes + 1)]; }

  // Computes `used` matrices from number `first`, which lie side by side in `lanes` lanes. It has
  // take(step, states) carry out each step.
  template <class Take>
  void run(size_t first, int used, int lanes, Aligned& scratch, Take take) const {
    const int m = job_.modes, n = job_.photons;
    // The last layer goes straight to the result. The others alternate between two arrays.
    const size_t planes[2] = {padded(states(n - 1) * lanes), padded(states(n - 2) * lanes)};
    const size_t form_size = padded(2 * size_t(m) * lanes);
    double* form = static_cast<double*>(
        scratch.reserve((form_size + 2 * (planes[0] + planes[1])) * sizeof(double)));
    double* arrays[2] = {form + form_size, form + form_size + 2 * planes[0]};

    FockStep step{};
    step.layer = {m, 0, sizes_.data(), job_.factors, job_.weight};
    step.kind = lanes > 1 ? FockStep::kAcrossMatrices : FockStep::kAlongRuns;
    step.matrices = used, step.form = form;
    step.next = arrays[(n - 1) % 2], step.next_plane = planes[(n - 1) % 2];
    std::fill_n(step.next, lanes, 1.0);  // the vacuum
    std::fill_n(step.next + (lanes > 1 ? lanes : step.next_plane), lanes, 0.0);
    for (int k = 1; k <= n; ++k) {
      gather_form(first, used, lanes, k - 1, form);
      step.layer.photons = k, step.is_last = k == n;
      step.previous = step.next, step.previous_plane = step.next_plane;
      step.next = k == n ? probabilities_ + first * states(n) : arrays[(n - 1 - k) % 2];
      step.next_plane = k == n ? 0 : planes[(n - 1 - k) % 2];
      take(step, states(k));
    }
  }

 private:
  static size_t padded(size_t doubles) { return (doubles / kPadding + 2) * kPadding; }

  // Writes the scaled column of one photon, in the layout of the layers.
  void gather_form(size_t first, int used, int lanes, int photon, double* form) const {
    const size_t m = job_.modes, stride = lanes > 1 ? 2 * lanes : 1, plane = lanes > 1 ? lanes : m;
    const double scale = job_.scales[photon];
    for (int lane = 0; lane < lanes; ++lane) {
      const std::complex<double>* column = job_.matrices +
                                           (first + (lane < used ? lane : 0)) * m * job_.width +
                                           job_.columns[photon];
      for (size_t i = 0; i < m; ++i) {
        form[i * stride + lane] = scale * column[i * job_.width].real();
        form[i * stride + plane + lane] = scale * column[i * job_.width].imag();
      }
    }
  }

  const Interference& job_;
  const std::vector<size_t> sizes_;
  double* const probabilities_;
};

// Takes the matrices one by one, and shares the states of each layer among the threads.
void by_ranges(const Isa& isa, const Layers& layers, const Interference& job, const Team& team) {
  double total = 0, done = 0;
  for (int k = 1; k <= job.photons; ++k) total += double(job.count) * layers.states(k);
  Aligned scratch;
  for (size_t index = 0; index < job.count; ++index)
    layers.run(index, 1, 1, scratch, [&](const FockStep& step, size_t states) {
      const Team in_layer{team.threads,
                          [&](double share) { team.tick((done + share * states) / total); }};
      parallel_for((states + kRangeStates - 1) / kRangeStates, states * kSecondsPerState, in_layer,
                   [&](size_t task, Aligned&) {
                     const size_t first = task * kRangeStates;
                     isa.fock_step(step, first, std::min(states, first + kRangeStates));
                   });
      team.tick((done += states) / total);
    });
}

}  // namespace

size_t count_states(int modes, int photons) {
  return layer_sizes(modes, photons)[size_t(photons) * (modes + 1)];
}

void interfere(const Isa& chosen, const Interference& job, const Team& team,
               double* probabilities) {
  const Layers layers(job, probabilities);
  const int m = job.modes, n = job.photons;
  // All the layers together have (m + n) / m times the states of the last.
  const double seconds_each = 100e-9 + kSecondsPerState * layers.states(n) * (m + n) / m;
  const Isa& isa = isa_for(chosen, seconds_each * job.count);
  const bool fills_threads = job.count >= 2 * size_t(team.threads);
  if (seconds_each > kLongestTaskSeconds || (layers.states(n) > kRangeStates && !fills_threads))
    return by_ranges(isa, layers, job, team);

  const size_t lanes = layers.states(n - 1) <= kMostStatesAcross ? isa.lanes : 1;
  const size_t block = (size_t(50e-6 / seconds_each) / lanes + 1) * lanes;
  parallel_for(
      (job.count + block - 1) / block, job.count * seconds_each, team,
      [&](size_t task, Aligned& scratch) {
        const size_t last = std::min(job.count, (task + 1) * block);
        for (size_t first = task * block; first < last;) {
          const size_t left = std::min(lanes, last - first);
          const int used = 2 * left > lanes ? int(left) : 1;
          layers.run(first, used, used > 1 ? int(lanes) : 1, scratch,
                     [&](const FockStep& step, size_t states) { isa.fock_step(step, 0, states); });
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

}  // namespace gpuboson::fock
