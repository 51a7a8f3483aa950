// Trying a polynomial on each of many runs of nodes. python/paulitrain/grid/fitting.py samples the
// function and halves the runs that fail.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "grid/polynomials.h"

namespace paulitrain {

struct Runs {
  std::span<const Index> starts;
  std::span<const Index> sizes;
};

// Where the samples of each run begin in the list of all of them, and then their number.
std::vector<std::size_t> sample_bounds(const Runs& runs);

// The nodes at which each run is sampled, run after run.
void sample_nodes(const Runs& runs, Index* nodes);

template <typename T>
struct Samples {
  const T* values;         // at sample_nodes
  const double* rounding;  // by how many nodes rounding may have moved each of them
  // Scattered nodes, ascending, that check a polynomial between its own samples.
  std::span<const Index> probes;
  const T* probe_values;
};

struct Tolerance {
  // The misfit allowed at a node is relative * max(abs(value), floor), plus what rounding explains.
  double relative;
  double floor;
  // Whether to reject a run whose values differ too much in size for the small ones to keep digits.
  bool graded;
};

enum class Verdict : std::uint8_t { misfit, missed_probe, maybe_noise, fit };

// One item per run.
template <typename T>
struct Trials {
  T* coefficients;     // (run, term)
  double* errors;      // root mean square; or the misfit at a probe that was missed
  double* tolerances;  // the mean misfit allowed
  double* scales;      // the largest value
  Verdict* verdicts;
};

template <typename T>
void try_polynomials(const Runs& runs, const Samples<T>& samples, Tolerance tolerance,
                     const Trials<T>& trials, int threads);

}  // namespace paulitrain
