#include "elements/shifted_system.h"

#include <algorithm>
#include <cmath>

#include "runtime/lapack.h"

namespace paulitrain {
namespace {

// A ring has two diagonals on each side. LAPACK stores it by columns, with room for two more.
constexpr std::size_t kRingWidth = 2;
constexpr std::size_t kRingColumn = 3 * kRingWidth + 1;
// A chain has three diagonals, and one of fill-in.
constexpr std::size_t kChainDiagonals = 4;

}  // namespace

ShiftedSystem::ShiftedSystem(const Pencil& pencil)
    : pencil_(pencil),
      rows_(2 * pencil.elements.size()),
      multipliers_(pencil.modes.size()),
      off_diagonals_(pencil.elements.size()),
      band_(rows_ * (pencil.periodic ? kRingColumn : kChainDiagonals)),
      pivots_(rows_),
      unknowns_(rows_) {}

// Taking rows from the two ends in turn makes a ring a band.
std::size_t ShiftedSystem::place(std::size_t row) const {
  return pencil_.periodic ? std::min(2 * row, 2 * (rows_ - row) - 1) : row;
}

void ShiftedSystem::set_row(std::size_t row, double before, double own, double after) {
  if (!pencil_.periodic) {
    if (row > 0) band_[row - 1] = before;
    band_[rows_ + row] = own;
    band_[2 * rows_ + row] = after;
    return;
  }
  const auto set = [&](std::size_t column, double value) {
    band_[place(column) * (kRingColumn - 1) + 2 * kRingWidth + place(row)] = value;
  };
  set((row + rows_ - 1) % rows_, before);
  set(row, own);
  set((row + 1) % rows_, after);
}

bool ShiftedSystem::factor(double shift) {
  frequency_ = std::sqrt(std::max(std::abs(shift), pencil_.least_diffusivity));
  if (pencil_.periodic) std::fill(band_.begin(), band_.end(), 0.0);
  const auto condensed = [&](std::size_t e) {
    return condense<1>(pencil_, e, {shift},
                       [&](std::size_t m, std::size_t, Multipliers own) { multipliers_[m] = own; });
  };
  // The last element is one node, so it adds nothing to the first node's diagonal.
  double from_before = 0.0;
  for (std::size_t e = 0; e < pencil_.elements.size(); ++e) {
    const Condensed<1> element = condensed(e);
    const double stiffness = off_diagonals_[e] = element.off_diagonal[0];
    // Every row is scaled to the size of u, so that pivoting compares like with like.
    const double natural = frequency_ * pencil_.elements[e].impedance;
    const double per_flux = 1.0 / natural;
    set_row(2 * e, per_flux, (from_before + element.first[0]) * per_flux, -per_flux);
    const double scale = 1.0 / std::max(std::abs(stiffness), natural);
    set_row(2 * e + 1, -stiffness * scale, -scale, stiffness * scale);
    from_before = element.next[0];
  }
  return pencil_.periodic ? factor_band(rows_, kRingWidth, band_.data(), pivots_.data())
                          : factor_tridiagonal(rows_, band_.data(), pivots_.data());
}

void ShiftedSystem::solve(double* vector) {
  const std::size_t count = pencil_.elements.size();
  double* interior = vector + rows_;
  double from_before = vector[rows_ - 1];
  for (std::size_t e = 0; e < count; ++e) {
    double on_u = vector[2 * e];
    double on_difference = vector[2 * e + 1];
    for (std::size_t m = pencil_.first_mode[e]; m < pencil_.first_mode[e + 1]; ++m) {
      on_u -= multipliers_[m].u * interior[m];
      on_difference -= multipliers_[m].difference * interior[m];
    }
    const double natural = frequency_ * pencil_.elements[e].impedance;
    unknowns_[place(2 * e)] = (on_u - on_difference + from_before) / natural;
    unknowns_[place(2 * e + 1)] = 0.0;
    from_before = on_difference;
  }

  if (pencil_.periodic) {
    solve_band(rows_, kRingWidth, band_.data(), pivots_.data(), unknowns_.data());
  } else {
    solve_tridiagonal(rows_, band_.data(), pivots_.data(), unknowns_.data());
  }

  for (std::size_t e = 0; e < count; ++e) {
    const double u = unknowns_[place(2 * e)];
    // Across a stiff element, the flux knows the difference better than u at its two ends does.
    const bool is_stiff = std::abs(off_diagonals_[e]) > frequency_ * pencil_.elements[e].impedance;
    const double difference = is_stiff ? unknowns_[place(2 * e + 1)] / off_diagonals_[e]
                                       : unknowns_[place(e + 1 < count ? 2 * e + 2 : 0)] - u;
    vector[2 * e] = u;
    vector[2 * e + 1] = difference;
    for (std::size_t m = pencil_.first_mode[e]; m < pencil_.first_mode[e + 1]; ++m) {
      const Multipliers& own = multipliers_[m];
      interior[m] = own.inverse_pivot * interior[m] - own.u * u - own.difference * difference;
    }
  }
}

}  // namespace paulitrain
