// Few groups of commuting strings, by colouring the graph of those that clash. The graph is never
// stored: a group is summed up by at most 64 strings, against which a newcomer is tested.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "pauli/bits.h"

namespace paulitrain {

// Vertex v is the strings starts[v] ... starts[v + 1] - 1, which commute and stay together.
struct Vertices {
  std::span<const u64> x;
  std::span<const u64> z;
  std::span<const u64> starts;
};

// The group of each vertex, numbered by first appearance. With `qubitwise`, the strings of a group
// commute on every single qubit. There are no more groups than taking the vertices in order gives.
std::vector<std::int64_t> colour(const Vertices& vertices, bool qubitwise, int threads);

}  // namespace paulitrain
