// The contractions of a real sweep. An environment is (bond, 1, operator bond, bond): the sites on
// one side, with the operator between the state and itself.
#pragma once

#include "train/core.h"

namespace paulitrain {

// Moves a left environment past one site.
Core<double> extend(const Core<double>& environment, const Core<double>& state,
                    const Core<double>& op);

// The operator on two adjacent sites, as a (1, size, size, 1) matrix over (left, bit, bit, right).
Core<double> pair_matrix(const Core<double>& left, const Core<double>& first,
                         const Core<double>& second, const Core<double>& right);

}  // namespace paulitrain
