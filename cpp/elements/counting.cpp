#include "elements/counting.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <stdexcept>

#include "elements/condensation.h"
#include "runtime/double_double.h"
#include "runtime/parallel.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

// Several shifts go through the chain together, to hide the latency of the divisions.
constexpr std::size_t kLanes = 16;
using Lanes = std::array<double, kLanes>;
// The search for a first bracket moves outwards by this factor. Past the limit, the squares of
// matrix entries would overflow.
constexpr double kSearchRatio = 8.0;
constexpr double kSearchLimit = 1e135;

// Condenses an element, and counts its interior modes' negative pivots.
Condensed<kLanes> condense_counting(const Pencil& pencil, std::size_t e, const Lanes& shifts,
                                    Lanes& negatives) {
  return condense(pencil, e, shifts, [&](std::size_t /*mode*/, std::size_t i, Multipliers own) {
    negatives[i] += own.inverse_pivot < 0.0 ? 1.0 : 0.0;
  });
}

// A pivot is kept at least this far from zero, which changes the node's row sum by its round-off.
// The constant keeps it safe to invert.
double least_pivot(double row_sum) { return 0.25 * kEpsilon * std::abs(row_sum) + 1e-100; }

// Eliminates the nodes in turn, by the star-mesh rule. It keeps the off-diagonal stiffness and the
// row sum apart, so elements of any size keep their digits. Before each element, it calls
// proceed(element, negatives), which says whether to go on.
template <typename Proceed>
Lanes count_on_chain(const Pencil& pencil, const Lanes& shifts, const Proceed& proceed) {
  Lanes negatives{};
  Lanes row_sum{};  // of the current node
  for (std::size_t e = 0; e < pencil.elements.size() && proceed(e, negatives); ++e) {
    const Condensed<kLanes> element = condense_counting(pencil, e, shifts, negatives);
    for (std::size_t i = 0; i < kLanes; ++i) {
      const double own = row_sum[i] + element.first[i];
      const double pivot = element.off_diagonal[i] + own;
      negatives[i] += pivot < 0.0 ? 1.0 : 0.0;
      const double share = own / (pivot == 0.0 ? least_pivot(own) : pivot);
      row_sum[i] = element.next[i] + element.off_diagonal[i] * share;
    }
  }
  return negatives;
}

struct WideLanes {
  Lanes high{};
  Lanes low{};

  DoubleDouble operator[](std::size_t i) const { return {high[i], low[i]}; }
  void set(std::size_t i, DoubleDouble value) {
    high[i] = value.high;
    low[i] = value.low;
  }
};

// The same on a ring, where node 0 is eliminated last. A small pivot adds a large term to that
// node's row sum, and the next pivot takes it away again. Symmetry puts such pivots right at the
// double eigenvalues, so these sums need twice the digits.
Lanes count_on_ring(const Pencil& pencil, const Lanes& shifts) {
  Lanes negatives{};
  const Condensed<kLanes> first = condense_counting(pencil, 0, shifts, negatives);
  WideLanes first_row_sum{first.first};    // of node 0
  WideLanes to_first{first.off_diagonal};  // the periodic coupling, from the current node to node 0
  WideLanes row_sum{first.next};           // of the current node
  for (std::size_t e = 1; e < pencil.elements.size(); ++e) {
    const Condensed<kLanes> element = condense_counting(pencil, e, shifts, negatives);
    for (std::size_t i = 0; i < kLanes; ++i) {
      const DoubleDouble off_diagonal{element.off_diagonal[i]};
      const DoubleDouble couplings = to_first[i] + off_diagonal;
      DoubleDouble own = row_sum[i] + DoubleDouble{element.first[i]};
      const double least = least_pivot(own.high);
      own = own + DoubleDouble{std::abs((couplings + own).high) < least ? 2.0 * least : 0.0};
      const DoubleDouble pivot = couplings + own;
      negatives[i] += pivot.high < 0.0 ? 1.0 : 0.0;
      const DoubleDouble inverse = reciprocal(pivot);
      const DoubleDouble share = own * inverse;
      first_row_sum.set(i, first_row_sum[i] + to_first[i] * share);
      row_sum.set(i, DoubleDouble{element.next[i]} + off_diagonal * share);
      to_first.set(i, to_first[i] * (off_diagonal * inverse));
    }
  }
  // What is left couples node 0 to itself, turned by the phase.
  const double chord = 2.0 * std::sin(0.5 * pencil.phase);
  const double rest = 2.0 * std::cos(0.5 * pencil.phase);
  // Bands touch where this is 0 or 4, so its distance from each has to keep its digits.
  const DoubleDouble twist =
      std::abs(chord) < std::abs(rest) ? DoubleDouble{chord * chord} : exact_sum(4.0, -rest * rest);
  for (std::size_t i = 0; i < kLanes; ++i) {
    negatives[i] += (first_row_sum[i] + row_sum[i] + to_first[i] * twist).high < 0.0 ? 1.0 : 0.0;
  }
  return negatives;
}

// The brackets of the wanted eigenvalues, between those of one neighbour on each side. The
// neighbours only learn from the counts made for the others, and so bound the outer gaps.
class Multisection {
 public:
  Multisection(const Pencil& pencil, std::size_t first, std::size_t count, int threads)
      : pencil_(pencil),
        first_(first),
        threads_(threads),
        all_(count + 2, {-kInfinity, kInfinity}) {
    if (first == 0) all_[0].high = -kInfinity;
    for (const Element& element : pencil.elements) bottom_ = std::min(bottom_, element.bottom);
  }

  void count_at(std::span<const double> shifts) {
    const std::vector<double> counts = count_below(pencil_, shifts, threads_);
    for (std::size_t s = 0; s < shifts.size(); ++s) {
      const double place = counts[s] + 1.0 - static_cast<double>(first_);
      const auto above = static_cast<std::size_t>(std::clamp<double>(place, 0.0, all_.size()));
      for (std::size_t i = above; i > 0 && all_[i - 1].high > shifts[s]; --i) {
        all_[i - 1].high = shifts[s];
      }
      for (std::size_t i = above; i < all_.size() && all_[i].low < shifts[s]; ++i) {
        all_[i].low = shifts[s];
      }
    }
  }

  void search_outwards() {
    double reach = pencil_.unit;
    while (std::isinf(all_[1].low) || std::isinf(all_[all_.size() - 2].high)) {
      if (!(reach > 0.0 && reach < kSearchLimit)) {
        throw std::domain_error("p, q and w span too many orders of magnitude for float64");
      }
      Lanes shifts;
      for (std::size_t i = 0; i < kLanes; i += 2, reach *= kSearchRatio) {
        shifts[i] = reach;
        shifts[i + 1] = -reach;
      }
      count_at(shifts);
    }
  }

  // Cuts each bracket that is still too wide, in more parts if that fills the lanes.
  bool narrow(Precision precision) {
    std::vector<Bracket> open;
    for (std::size_t i = 1; i + 1 < all_.size(); ++i) {
      const bool is_repeat = !open.empty() && open.back().low == all_[i].low;
      if (!is_repeat && is_too_wide(i, precision)) open.push_back(all_[i]);
    }
    if (open.empty()) return false;
    const std::size_t cuts = std::max<std::size_t>(1, 2 * kLanes / open.size());
    std::vector<double> shifts;
    for (const auto& [low, high] : open) {
      for (std::size_t cut = 1; cut <= cuts; ++cut) {
        shifts.push_back(low + (high - low) * cut / (cuts + 1.0));
      }
    }
    count_at(shifts);
    return true;
  }

  [[nodiscard]] std::vector<Bracket> wanted() const { return {all_.begin() + 1, all_.end() - 1}; }

 private:
  [[nodiscard]] bool is_too_wide(std::size_t i, Precision precision) const {
    const auto [low, high] = all_[i];
    // Under a large constant potential, what matters is the height above it.
    const double size = std::min(std::abs(low), std::abs(low - bottom_)) + pencil_.unit;
    const double gap = std::min({low - all_[i - 1].high, all_[i + 1].low - high, size});
    const double two_ulps = 2.0 * kEpsilon * std::abs(low);
    return high - low > std::max({precision.of_value * size, precision.of_gap * gap, two_ulps});
  }

  const Pencil& pencil_;
  std::size_t first_;
  int threads_;
  std::vector<Bracket> all_;
  double bottom_ = kInfinity;
};

}  // namespace

std::vector<double> count_below(const Pencil& pencil, std::span<const double> shifts, int threads) {
  std::vector<double> counts(shifts.size());
  const auto to_the_end = [](std::size_t /*element*/, const Lanes& /*negatives*/) { return true; };
  const int team = threads_for(pencil.dimension() * shifts.size(), threads);
  parallel_ranges(shifts.size(), kLanes, team, [&](std::size_t first, std::size_t stop) {
    Lanes lanes{};
    std::copy_n(shifts.data() + first, stop - first, lanes.begin());
    vectorized([&] {
      lanes = pencil.periodic ? count_on_ring(pencil, lanes)
                              : count_on_chain(pencil, lanes, to_the_end);
    });
    std::copy_n(lanes.begin(), stop - first, counts.data() + first);
  });
  return counts;
}

std::vector<double> count_before(const Pencil& pencil, std::span<const double> shifts,
                                 std::span<const std::int64_t> elements, int threads) {
  std::vector<double> counts(shifts.size());
  const int team = threads_for(pencil.dimension() * shifts.size(), threads);
  parallel_ranges(shifts.size(), kLanes, team, [&](std::size_t first, std::size_t stop) {
    Lanes lanes{};
    std::copy_n(shifts.data() + first, stop - first, lanes.begin());
    const auto record = [&](std::size_t e, const Lanes& negatives) {
      bool is_unfinished = false;
      for (std::size_t i = first; i < stop; ++i) {
        if (static_cast<std::int64_t>(e) == elements[i]) counts[i] = negatives[i - first];
        is_unfinished |= static_cast<std::int64_t>(e) < elements[i];
      }
      return is_unfinished;
    };
    vectorized([&] { count_on_chain(pencil, lanes, record); });
  });
  return counts;
}

std::vector<Bracket> bracket_eigenvalues(const Pencil& pencil, std::size_t first, std::size_t count,
                                         Precision precision, std::span<const double> guesses,
                                         int threads) {
  Multisection brackets(pencil, first, count, threads);
  brackets.count_at(guesses);
  brackets.search_outwards();
  while (brackets.narrow(precision)) {
  }
  return brackets.wanted();
}

}  // namespace paulitrain
