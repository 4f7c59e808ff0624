// The state of the photons in a register, and the gates that act on it. The amplitudes are in the
// order that gpuboson/_progressive/states.py defines, which also explains the recurrence.
#pragma once

#include <cstring>

#include "progressive.h"

namespace gpuboson::progressive {

// A real and an imaginary part. The gates' matrices are real, so one instruction serves both.
typedef double Amplitude __attribute__((vector_size(16)));

// The memory that one thread may still take.
struct Budget {
  double bytes;
};

// An array that grows on demand, within a budget.
template <class T>
class Buffer {
 public:
  T* data() const { return items_.get(); }

  // Makes room for `size` items, and preserves the first `kept`.
  T* reserve(size_t size, Budget& budget, size_t kept = 0) {
    if (size > capacity_) grow(size, budget, kept);
    return data();
  }

 private:
  void grow(size_t size, Budget& budget, size_t kept) {
    if (!kept) release(budget);
    if (double(size) * sizeof(T) > budget.bytes) throw std::bad_alloc();
    if (8.0 * size * sizeof(T) < budget.bytes) size += size / 2;
    std::unique_ptr<T[]> larger(new T[size]);
    std::copy_n(data(), kept, larger.get());
    release(budget);
    items_ = std::move(larger), capacity_ = size;
    budget.bytes -= double(size) * sizeof(T);
  }

  void release(Budget& budget) {
    budget.bytes += double(capacity_) * sizeof(T);
    items_.reset(), capacity_ = 0;
  }

  std::unique_ptr<T[]> items_;
  size_t capacity_ = 0;
};

// The numbers of Fock states. They saturate far above any memory, and below an overflow.
class Sizes {
 public:
  Sizes(int modes, int photons) : width_(photons + 2), starts_((modes + 1) * width_) {
    constexpr size_t kSaturated = size_t(1) << 56;
    starts_[1] = 1;
    for (size_t i = width_; i < starts_.size(); ++i)
      if (i % width_) starts_[i] = std::min(kSaturated, starts_[i - 1] + starts_[i - width_]);
  }

  // Entry s is the place of the first state that has s photons before its last mode.
  const size_t* starts(int modes) const { return starts_.data() + modes * width_; }
  size_t size(int modes, int photons) const { return starts(modes)[photons + 1]; }

 private:
  size_t width_;
  std::vector<size_t> starts_;
};

// The matrices of one gate, for a range of the number N of photons in its two modes.
class Rotation {
 public:
  // `roots` has the square roots of 0 to `most`.
  void prepare(const Gate& gate, int least, int most, const double* roots, Budget& budget) {
    // The matrices below `least` take turns in two places at the start.
    const size_t spare = size_t(least) * least;
    origin_ = ptrdiff_t(2 * spare) - ptrdiff_t(entries_below(least));
    double* data = entries_.reserve(origin_ + entries_below(most + 1), budget);
    auto place = [&](int n) {
      return data + (n < least ? n % 2 * spare : origin_ + entries_below(n));
    };
    *place(0) = 1;
    for (int n = 1; n <= most; ++n) add_photon(gate, n, roots, place(n - 1), place(n));

    has_phase = gate.phase_re != 1 || gate.phase_im != 0;
    if (!has_phase) return;
    Amplitude* power = phases_.reserve(2 * (most + 1), budget);
    double re = 1, im = 0;
    for (int n = 0; n <= most; ++n) {
      *power++ = Amplitude{re, re}, *power++ = Amplitude{-im, im};
      const double next_re = re * gate.phase_re - im * gate.phase_im;
      im = re * gate.phase_im + im * gate.phase_re, re = next_re;
    }
  }

  // (N + 1, N + 1): entry [q, p] is the amplitude from q photons in the first mode to p.
  const double* matrix(int n) const { return entries_.data() + (origin_ + entries_below(n)); }

  // Returns x with the phase of this many photons in the second mode.
  Amplitude shifted(Amplitude x, int photons) const {
    const Amplitude* power = phases_.data() + 2 * photons;
    return power[0] * x + power[1] * Amplitude{x[1], x[0]};
  }

  bool has_phase = false;

 private:
  static ptrdiff_t entries_below(ptrdiff_t n) { return n * (n + 1) * (2 * n + 1) / 6; }

  // Makes the matrix for n photons from the one for n - 1.
  static void add_photon(const Gate& gate, int n, const double* roots,
                         const double* __restrict before, double* __restrict after) {
    const double cosine = gate.cosine / n, sine = gate.sine / n;
    for (int q = 0; q <= n; ++q, after += n + 1) {
      // The new photon comes from the first mode or from the second. Where it cannot, the root is 0.
      const double *first = before + std::max(q - 1, 0) * n,
                   *second = before + std::min(q, n - 1) * n;
      const double stays = roots[q] * cosine, crosses = roots[q] * sine;
      const double returns = -roots[n - q] * sine, passes = roots[n - q] * cosine;
      for (int p = 0; p < n; ++p)
        after[p] = roots[n - p] * (crosses * first[p] + passes * second[p]);
      after[n] = 0;
      for (int p = 0; p < n; ++p)
        after[p + 1] += roots[p + 1] * (stays * first[p] + returns * second[p]);
    }
  }

  Buffer<double> entries_;
  Buffer<Amplitude> phases_;
  ptrdiff_t origin_ = 0;
};

// Applies a gate to `run` neighbouring sets of n + 1 amplitudes. Amplitude p of the first set is at
// state[starts[p]]. If kPhotons is not 0 it equals n, and the loops are unrolled.
template <int kPhotons>
inline void rotate_sets(const Rotation& gate, int photons, Amplitude* state, const size_t* starts,
                        size_t run) {
  const int n = kPhotons ? kPhotons : photons;
  const double* matrix = gate.matrix(n);
  for (Amplitude* end = state + run; state < end; ++state) {
    Amplitude in[(kPhotons ? kPhotons : kMaxPhotons) + 1];
    for (int q = 0; q <= n; ++q) in[q] = state[starts[q]];
    if (gate.has_phase)
      for (int q = 0; q < n; ++q) in[q] = gate.shifted(in[q], n - q);
    constexpr int kTogether = kPhotons ? kPhotons + 1 : 6;
    for (int next = 0; next <= n; next += kTogether) {
      const int p = std::min(next, n + 1 - kTogether);  // the last group may repeat some
      Amplitude out[kTogether];
      for (int i = 0; i < kTogether; ++i) out[i] = matrix[p + i] * in[0];
      for (int q = 1; q <= n; ++q)
        for (int i = 0; i < kTogether; ++i) out[i] += matrix[q * (n + 1) + p + i] * in[q];
      for (int i = 0; i < kTogether; ++i) state[starts[p + i]] = out[i];
    }
  }
}

// Applies a gate to the last two of at least two modes.
inline void rotate_last(const Rotation& gate, const Sizes& sizes, Amplitude* state, int modes,
                        int photons) {
  const size_t *outer = sizes.starts(modes), *inner = sizes.starts(modes - 1);
  for (int before = 0; before < (modes == 2 ? 1 : photons); ++before) {
    const int n = photons - before;
    const size_t run = inner[before + 1] - inner[before];
    Amplitude* sets = state + inner[before];
    switch (n) {
      case 1:
        rotate_sets<1>(gate, n, sets, outer + before, run);
        break;
      case 2:
        rotate_sets<2>(gate, n, sets, outer + before, run);
        break;
      case 3:
        rotate_sets<3>(gate, n, sets, outer + before, run);
        break;
      case 4:
        rotate_sets<4>(gate, n, sets, outer + before, run);
        break;
      case 5:
        rotate_sets<5>(gate, n, sets, outer + before, run);
        break;
      case 6:
        rotate_sets<6>(gate, n, sets, outer + before, run);
        break;
      default:
        rotate_sets<0>(gate, n, sets, outer + before, run);
    }
  }
}

// Adds a last mode with `arriving` photons to a state of at least one mode, and applies the gate
// that follows. Each set has only one amplitude before it, so its phase is common to all.
inline void enter(const Rotation& gate, const Sizes& sizes, const Amplitude* __restrict state,
                  int modes, int photons, int arriving, Amplitude* __restrict larger) {
  const size_t *outer = sizes.starts(modes + 1), *inner = sizes.starts(modes);
  for (int before = 0; before <= (modes == 1 ? 0 : photons); ++before) {
    const int held = photons - before, n = held + arriving;
    const double* row = gate.matrix(n) + held * (n + 1);
    for (int p = 0; p <= n; ++p) {
      Amplitude* to = larger + outer[before + p];
      for (size_t i = inner[before]; i < inner[before + 1]; ++i) to[i] = row[p] * state[i];
    }
  }
  for (int s = photons + 1; s <= photons + arriving; ++s)
    std::fill(larger + outer[s] + inner[photons + 1], larger + outer[s + 1], Amplitude{});
}

}  // namespace gpuboson::progressive
