// Element matrices, and their interior modes.

#include <algorithm>
#include <cmath>
#include <limits>

#include "elements/space.h"
#include "runtime/parallel.h"
#include "runtime/small_eigen.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

// An element takes some tens of microseconds.
constexpr std::size_t kElementsPerTask = 4;

ElementSummary summarize(const SampledElement& element) {
  constexpr double kInfinity = std::numeric_limits<double>::infinity();
  ElementSummary summary{};
  summary.mass = small::dot(element.weights, element.w);
  summary.compliance = small::dot(element.weights, element.inverse_p);
  summary.bottom = summary.least_diffusivity = kInfinity;
  for (std::size_t i = 0; i < kPoints; ++i) {
    summary.largest_inverse_p = std::max(summary.largest_inverse_p, element.inverse_p[i]);
    summary.largest_q = std::max(summary.largest_q, std::abs(element.q[i]));
    summary.largest_w = std::max(summary.largest_w, element.w[i]);
    if (element.w[i] > 0.0) summary.bottom = std::min(summary.bottom, element.q[i] / element.w[i]);
  }
  if (summary.largest_w == 0.0) summary.bottom = 0.0;
  summary.least_diffusivity = 1.0 / summary.largest_inverse_p / summary.largest_w;
  return summary;
}

// The n x n block whose first row and column are `first`.
small::Matrix block_from(const small::Matrix& matrix, std::size_t first, std::size_t n) {
  small::Matrix block{};
  for (std::size_t i = 0; i < n; ++i) std::copy_n(&matrix[first + i][first], n, block[i].begin());
  return block;
}

// Solves mass x = value * definite x on the bubbles, which are shape functions 2 and up. The rows
// that come back are in all shape functions, with x' definite x = 1.
small::Eigenpairs interior_modes(const small::Matrix& mass, const small::Matrix& definite,
                                 std::size_t bubbles) {
  const small::Cholesky factor(block_from(definite, 2, bubbles), bubbles);
  const small::Matrix half = factor.forward(block_from(mass, 2, bubbles));
  small::Eigenpairs modes =
      small::eigenpairs(factor.forward(small::transposed(half, bubbles)), bubbles);
  const small::Matrix columns = factor.backward(small::transposed(modes.vectors, bubbles));
  modes.vectors = {};
  for (std::size_t m = 0; m < bubbles; ++m) {
    for (std::size_t j = 0; j < bubbles; ++j) modes.vectors[m][2 + j] = columns[j][m];
  }
  return modes;
}

// The kinetic matrix acts on shape functions 1 and up.
void add_kinetic(small::Matrix& matrix, const small::Matrix& kinetic, std::size_t degree) {
  for (std::size_t i = 0; i < degree; ++i) {
    for (std::size_t j = 0; j < degree; ++j) matrix[i + 1][j + 1] += kinetic[i][j];
  }
}

}  // namespace

Space::Space(const Coefficients& coefficients, const Ends& ends, Mesh mesh, const Space* coarser,
             int threads)
    : coefficients_(coefficients), ends_(ends), mesh_(std::move(mesh)), summaries_(size()) {
  pencil_.elements.resize(size());
  pencil_.first_mode.assign(1, 0);
  for (const Index degree : mesh_.degrees) {
    pencil_.first_mode.push_back(pencil_.first_mode.back() + degree - 1);
  }
  pencil_.modes.resize(pencil_.first_mode.back());
  mode_shapes_.resize(pencil_.first_mode.back());
  parallel_ranges(size(), kElementsPerTask, threads, [&](std::size_t first, std::size_t stop) {
    for (std::size_t e = first; e < stop; ++e) {
      if (coarser == nullptr || !copy_from(*coarser, e)) vectorized([&] { assemble(e); });
    }
  });

  double mass = 0.0;
  double compliance = 0.0;
  pencil_.least_diffusivity = summaries_[0].least_diffusivity;
  for (const ElementSummary& summary : summaries_) {
    mass += summary.mass;
    compliance += summary.compliance;
    pencil_.least_diffusivity = std::min(pencil_.least_diffusivity, summary.least_diffusivity);
  }
  pencil_.unit = 1.0 / (compliance * mass);
  pencil_.close(ends);
}

void Space::assemble(std::size_t e) {
  const SampledElement element = sampled(e);
  const std::size_t degree = element.degree;
  ElementSummary& summary = summaries_[e] = summarize(element);
  const small::Matrix kinetic = element.kinetic();
  const small::Matrix mass = element.gram(element.w, degree + 1);
  // Only the rows of u and the difference are used.
  small::Matrix stiffness = element.gram(element.q, 2);
  add_kinetic(stiffness, kinetic, degree);
  pencil_.elements[e] = {.stiffness = {stiffness[0][0], stiffness[0][1], stiffness[1][1]},
                         .mass = {mass[0][0], mass[0][1], mass[1][1]},
                         .bottom = summary.bottom};
  pencil_.elements[e].set_flux_scales(summary.compliance / element.width,
                                      summary.mass / element.width);
  if (degree == 1) return;

  // stiffness - bottom * mass is positive definite on the bubbles, whatever the sign of q. Where w
  // is zero, the mesh sees to that.
  PerPoint above;
  for (std::size_t i = 0; i < kPoints; ++i) {
    above[i] = element.q[i] - summary.bottom * element.w[i];
    if (element.w[i] > 0.0) above[i] = std::max(0.0, above[i]);
  }
  small::Matrix definite = element.gram(above, degree + 1);
  add_kinetic(definite, kinetic, degree);
  const small::Eigenpairs modes = interior_modes(mass, definite, degree - 1);
  for (std::size_t m = 0; m + 1 < degree; ++m) {
    const Series& shape = mode_shapes_[pencil_.first_mode[e] + m] = modes.vectors[m];
    pencil_.modes[pencil_.first_mode[e] + m] = {
        modes.values[m], small::dot(stiffness[0], shape), small::dot(stiffness[1], shape),
        small::dot(mass[0], shape), small::dot(mass[1], shape)};
    summary.largest_mode_mass = std::max(summary.largest_mode_mass, modes.values[m]);
  }
}

bool Space::copy_from(const Space& coarser, std::size_t e) {
  // The outer two hold the ends' terms already.
  if (e == 0 || e + 1 == size()) return false;
  const std::vector<Index>& starts = coarser.mesh_.starts;
  const std::size_t old =
      std::upper_bound(starts.begin(), starts.end(), mesh_.starts[e]) - starts.begin() - 1;
  if (starts[old] != mesh_.starts[e] || starts[old + 1] != mesh_.starts[e + 1] ||
      coarser.mesh_.degrees[old] != mesh_.degrees[e]) {
    return false;
  }
  summaries_[e] = coarser.summaries_[old];
  pencil_.elements[e] = coarser.pencil_.elements[old];
  const std::size_t bubbles = mesh_.degrees[e] - 1;
  std::copy_n(coarser.pencil_.modes.data() + coarser.pencil_.first_mode[old], bubbles,
              pencil_.modes.data() + pencil_.first_mode[e]);
  std::copy_n(coarser.mode_shapes(old), bubbles, mode_shapes_.data() + pencil_.first_mode[e]);
  return true;
}

void Space::load(const Pieces& density, bool is_weighted, double* vector, int threads) const {
  parallel_ranges(size(), kElementsPerTask, threads, [&](std::size_t first, std::size_t stop) {
    for (std::size_t e = first; e < stop; ++e) {
      const SampledElement element = sampled(e);
      const PerPoint values = element.sample(density);
      const Series forces = element.gram(is_weighted ? product(values, element.w) : values, 1)[0];
      std::copy_n(forces.begin(), 2, vector + 2 * e);
      double* interior = vector + 2 * size() + pencil_.first_mode[e];
      for (std::size_t m = 0; m + 1 < element.degree; ++m) {
        interior[m] = small::dot(forces, mode_shapes(e)[m]);
      }
    }
  });
}

void Space::potential_blocks(const Pieces& potential, small::Matrix* blocks, int threads) const {
  const auto on_element = [&](std::size_t e) {
    const SampledElement element = sampled(e);
    const std::size_t side = element.degree + 1;
    const small::Matrix gram = element.gram(element.sample(potential), side);
    small::Matrix shapes = small::identity(2);
    std::copy_n(mode_shapes(e), element.degree - 1, shapes.begin() + 2);
    blocks[e] = {};
    for (std::size_t i = 0; i < side; ++i) {
      const Series forces = small::combine(shapes[i].data(), gram.data(), side);
      for (std::size_t j = 0; j < side; ++j) blocks[e][i][j] = small::dot(forces, shapes[j]);
    }
  };
  parallel_ranges(size(), kElementsPerTask, threads, [&](std::size_t first, std::size_t stop) {
    for (std::size_t e = first; e < stop; ++e) vectorized([&] { on_element(e); });
  });
}

}  // namespace paulitrain
