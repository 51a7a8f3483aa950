#include "sturm/inertia.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "runtime/parallel.h"

namespace paulitrain {
namespace {

// Several shifts go through the chain together, to hide the latency of the divisions.
constexpr std::size_t kLanes = 8;
using Lanes = std::array<double, kLanes>;

// A cell acts as a spring between its two nodes, and a spring from each of them to zero.
struct Springs {
  Lanes between;
  Lanes left;
  Lanes right;
};

Springs condense(const double* row, std::size_t modes, const Lanes& shifts, Lanes& negatives) {
  Lanes c00;
  Lanes c01;
  Lanes c11;
  for (std::size_t i = 0; i < kLanes; ++i) {
    c00[i] = row[0] - shifts[i] * row[3];
    c01[i] = row[1] - shifts[i] * row[4];
    c11[i] = row[2] - shifts[i] * row[5];
  }
  const double* mode = row + CellTable::kHead;
  for (std::size_t m = 0; m < modes; ++m, mode += CellTable::kPerMode) {
    for (std::size_t i = 0; i < kLanes; ++i) {
      const double pivot = (1.0 - (shifts[i] + row[6]) * mode[0]) + 1e-30;
      const double first = mode[1] - shifts[i] * mode[3];
      const double second = mode[2] - shifts[i] * mode[4];
      const double inverse = 1.0 / pivot;
      negatives[i] += pivot < 0.0 ? 1.0 : 0.0;
      c00[i] -= first * first * inverse;
      c01[i] -= first * second * inverse;
      c11[i] -= second * second * inverse;
    }
  }
  Springs springs;
  for (std::size_t i = 0; i < kLanes; ++i) {
    springs.between[i] = c11[i] - c01[i];
    springs.left[i] = c00[i] - c01[i];
    springs.right[i] = c01[i];
  }
  return springs;
}

// Eliminates the nodes in turn by the star-mesh rule. No stiff spring is ever subtracted from
// another, so cells of any size keep their digits. On a ring, node 0 is eliminated last.
Lanes count_lanes(const CellTable& table, const Lanes& shifts) {
  Lanes negatives{};
  Lanes ground{};        // from the current node to zero
  Lanes tie{};           // from the current node to node 0
  Lanes first_ground{};  // from node 0 to zero
  const std::size_t width = CellTable::kHead + table.modes * CellTable::kPerMode;
  for (std::size_t cell = 0; cell < table.cells; ++cell) {
    const Springs springs = condense(table.data + cell * width, table.modes, shifts, negatives);
    if (cell == 0 && table.periodic) {
      first_ground = springs.left;
      tie = springs.between;
      ground = springs.right;
      continue;
    }
    for (std::size_t i = 0; i < kLanes; ++i) {
      const double own = ground[i] + springs.left[i];
      const double sum = tie[i] + springs.between[i] + own;
      const double pivot = sum != 0.0 ? sum : 1e-18 * std::abs(own) + 1e-100;
      const double inverse = 1.0 / pivot;
      negatives[i] += pivot < 0.0 ? 1.0 : 0.0;
      first_ground[i] += tie[i] * (own * inverse);
      ground[i] = springs.right[i] + springs.between[i] * (own * inverse);
      tie[i] *= springs.between[i] * inverse;
    }
  }
  for (std::size_t i = 0; i < kLanes && table.periodic; ++i) {
    negatives[i] += first_ground[i] + ground[i] < 0.0 ? 1.0 : 0.0;
  }
  return negatives;
}

}  // namespace

void count_below(const CellTable& table, const double* shifts, std::size_t size,
                 std::int64_t* counts, int threads) {
  const bool worth_sharing = table.cells * (table.modes + 1) * size > 100000;
  parallel_for((size + kLanes - 1) / kLanes, worth_sharing ? threads : 1,
               [&](std::size_t task, int /*worker*/) {
                 const std::size_t start = task * kLanes;
                 const std::size_t used = std::min(kLanes, size - start);
                 Lanes own{};
                 std::copy_n(shifts + start, used, own.begin());
                 const Lanes negatives = count_lanes(table, own);
                 for (std::size_t i = 0; i < used; ++i) {
                   counts[start + i] = static_cast<std::int64_t>(negatives[i]);
                 }
               });
}

}  // namespace paulitrain
