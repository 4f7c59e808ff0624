// Progressive sampling: the steps of gpuboson/_progressive/register.py, for many trials.
#pragma once

#include "isa.h"
#include "parallel.h"

namespace gpuboson::progressive {

// These three are the rows of Python's arrays. `Step` in register.py describes their fields.
struct Step {
  int32_t row, entering, first_gate;  // `entering` counts the columns that enter
};
struct Splitter {
  double share, rest;
};
struct Gate {
  double cosine, sine, phase_re, phase_im;
};

struct Register {
  size_t count;
  const Step* steps;
  const Splitter* splitters;
  const int32_t* entering;  // the columns of all the steps, in turn
  const Gate* gates;        // those of all the steps, in turn
  int columns, most_modes, uniforms;
};

struct Job {
  Trials trials;
  uint64_t purpose;
  size_t count;
  int sources;
  const int32_t* columns;  // (count, sources): each photon's column, or -1 for no photon
  int32_t* rows;           // (count, sources): sorted, and followed by kNowhere
  double* probabilities;   // (count,)

  size_t block;  // how many trials should share the matrices of a step's gates
  double seconds_each;
  double most_bytes;  // for the states of all the threads
};

// Fills the job's rows and probabilities. Throws std::bad_alloc if one trial alone needs more than
// `most_bytes`. No bit of the result depends on the threads or on the block.
void measure(const Isa& isa, const Register& steps, const Job& job, const Team& team);

}  // namespace gpuboson::progressive
