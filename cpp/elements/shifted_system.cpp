#include "elements/shifted_system.h"

#include <cmath>

namespace paulitrain {

bool ShiftedSystem::factor(double shift) {
  const auto keep = [&](std::size_t m, std::size_t /*lane*/, Multipliers own) {
    multipliers_[m] = own;
  };
  condensed_.begin(std::abs(shift), 1.0);
  for (std::size_t e = 0; e < pencil_.elements.size(); ++e) {
    const Condensed<1> element = condense<1>(pencil_, e, {shift}, keep);
    condensed_.set_element(e, element.off_diagonal[0], element.first[0], element.next[0]);
  }
  return condensed_.finish();
}

void ShiftedSystem::solve(double* vector) {
  const std::size_t count = pencil_.elements.size();
  double* interior = vector + 2 * count;
  for (std::size_t e = 0; e < count; ++e) {
    double on_u = vector[2 * e];
    double on_difference = vector[2 * e + 1];
    for (std::size_t m = pencil_.first_mode[e]; m < pencil_.first_mode[e + 1]; ++m) {
      on_u -= multipliers_[m].u * interior[m];
      on_difference -= multipliers_[m].difference * interior[m];
    }
    vector[2 * e] = on_u;
    vector[2 * e + 1] = on_difference;
  }
  condensed_.solve(vector);
  for (std::size_t e = 0; e < count; ++e) {
    const double u = vector[2 * e];
    const double difference = vector[2 * e + 1];
    for (std::size_t m = pencil_.first_mode[e]; m < pencil_.first_mode[e + 1]; ++m) {
      const Multipliers& own = multipliers_[m];
      interior[m] = own.inverse_pivot * interior[m] - own.u * u - own.difference * difference;
    }
  }
}

}  // namespace paulitrain
