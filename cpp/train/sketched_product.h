// A product that is truncated while it is formed, by successive randomized compression (Camano,
// Epperly and Tropp). docs/trains.md has the method.
#pragma once

#include <cstddef>
#include <optional>

#include "train/core.h"
#include "train/rounding.h"

namespace paulitrain {

template <typename T>
struct SketchedProduct {
  Train<T> train;
  // An estimate that is meant to lie above the relative error.
  double error;
};

// Nothing, if the limits call for a bond that a sketch of this size cannot find.
template <typename T>
std::optional<SketchedProduct<T>> multiply_sketched(Train<T> a, Train<T> b, Limits limits,
                                                    std::size_t sketch_size);

}  // namespace paulitrain
