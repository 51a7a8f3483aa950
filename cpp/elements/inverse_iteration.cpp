#include "elements/inverse_iteration.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <optional>
#include <random>
#include <type_traits>
#include <vector>

#include "elements/complex_system.h"
#include "elements/shifted_system.h"
#include "runtime/lapack.h"
#include "runtime/parallel.h"

namespace paulitrain {
namespace {

// A value is known to a millionth of its gap, so each iteration gains six digits.
constexpr int kIterations = 3;
constexpr double kDigitsPerIteration = 6.0;
// Vectors whose values are closer than this share of their size could come out parallel.
constexpr double kClose = 1e-6;
// A shift this far below a value, relative to its size, draws out all of a degenerate set alike.
constexpr double kShiftOffset = 1e-14;

template <typename T>
struct Workspace {
  explicit Workspace(const Pencil& pencil) : system(pencil), load(pencil.dimension()) {}
  std::conditional_t<std::is_same_v<T, double>, ShiftedSystem, ComplexSystem> system;
  std::vector<T> load;
};

// Scaled by the root of the mass, so that every eigenvector gets a like share.
template <typename T>
void random_load(const Pencil& pencil, std::uint64_t seed, T* load) {
  // Knuth's MMIX generator. The standard distributions differ between compilers.
  std::linear_congruential_engine<std::uint64_t, 6364136223846793005, 1442695040888963407, 0>
      random(seed);
  const auto draw = [&](double mass) {
    return std::sqrt(mass) * static_cast<double>(static_cast<std::int64_t>(random())) * 0x1p-63;
  };
  for (const Element& element : pencil.elements) {
    *load++ = draw(element.mass.uu);
    *load++ = draw(element.mass.dd);
  }
  for (const InteriorMode& mode : pencil.modes) *load++ = draw(mode.mass);
}

// Where the mass is tiny, the random start is huge. It has to die away there too, for u to be right
// at every point and not only in the norm of w.
int iterations_for(const Pencil& pencil) {
  double least = std::numeric_limits<double>::max();
  double most = 0.0;
  for (const Element& element : pencil.elements) {
    if (element.mass.uu > 0.0) least = std::min(least, element.mass.uu);
    most = std::max(most, element.mass.uu);
  }
  const double digits = (std::log10(most) - std::log10(least)) / 2;
  return std::max(kIterations, 2 + static_cast<int>(digits / kDigitsPerIteration));
}

// `earlier` vectors lie just before `vector`, which is kept orthogonal to them.
template <typename T>
void iterate(const Pencil& pencil, Workspace<T>& work, T* vector, std::size_t earlier,
             int iterations) {
  const std::size_t size = pencil.dimension();
  T* load = work.load.data();
  std::vector<T> overlaps(earlier);
  // Sizes and masses need only the real and imaginary parts, as one real array.
  const std::size_t parts = size * (std::is_same_v<T, double> ? 1 : 2);
  auto* vector_parts = reinterpret_cast<double*>(vector);
  auto* load_parts = reinterpret_cast<double*>(load);
  for (int iteration = 0; iteration < iterations; ++iteration) {
    check_interrupt();
    std::copy_n(load, size, vector);
    work.system.solve(vector);
    // The solve can grow a vector so much that its mass would overflow.
    scale(parts, 1.0 / largest_magnitude(parts, vector_parts), vector_parts);
    pencil.apply(0.0, 1.0, vector, load);
    // Gram-Schmidt, twice.
    for (int pass = 0; pass < 2 && earlier > 0; ++pass) {
      const T* others = vector - earlier * size;
      gemm('N', 'C', 1, earlier, size, load, others, overlaps.data());
      gemm('N', 'N', 1, size, earlier, overlaps.data(), others, load);
      for (std::size_t i = 0; i < size; ++i) vector[i] -= load[i];
      pencil.apply(0.0, 1.0, vector, load);
    }
    const double factor = 1.0 / std::sqrt(dot(parts, vector_parts, load_parts));
    scale(parts, factor, vector_parts);
    scale(parts, factor, load_parts);
  }
}

}  // namespace

template <typename T>
void inverse_iteration(const Pencil& pencil, std::span<const double> values, std::uint64_t seed,
                       T* vectors, int threads) {
  const auto size_of = [&](std::size_t i) { return std::abs(values[i]) + pencil.unit; };
  // A state waits for the close ones below it. Wave j has the j-th state of every cluster.
  std::vector<std::size_t> earlier(values.size());
  std::vector<std::vector<std::size_t>> waves;
  for (std::size_t i = 0, wave = 0; i < values.size(); ++i) {
    // A value near zero may be the difference of energies as large as the lowest value.
    const double reach = values[i] - kClose * (size_of(i) + std::abs(values[0]));
    earlier[i] = i - (std::lower_bound(values.data(), values.data() + i, reach) - values.data());
    wave = earlier[i] > 0 ? wave + 1 : 0;
    earlier[i] = std::min(earlier[i], wave);  // Rounding must not reach into another cluster.
    if (wave == waves.size()) waves.emplace_back();
    waves[wave].push_back(i);
  }
  std::mt19937_64 seeder(seed);
  std::vector<std::uint64_t> seeds(values.size());
  std::generate(seeds.begin(), seeds.end(), seeder);

  const int iterations = iterations_for(pencil);
  // An iteration costs about as much as ten counts.
  const int team = threads_for(10 * kIterations * pencil.dimension() * values.size(), threads);
  std::vector<std::optional<Workspace<T>>> workspaces(team);
  for (const std::vector<std::size_t>& wave : waves) {
    parallel_for(wave.size(), team, [&](std::size_t task, int worker) {
      const std::size_t i = wave[task];
      std::optional<Workspace<T>>& slot = workspaces[worker];
      Workspace<T>& work = slot ? *slot : slot.emplace(pencil);
      // A shift that is exactly an eigenvalue moves on.
      double offset = kShiftOffset * size_of(i);
      while (!work.system.factor(values[i] - offset)) offset *= 2.0;
      random_load(pencil, seeds[i], work.load.data());
      iterate(pencil, work, vectors + i * pencil.dimension(), earlier[i], iterations);
    });
  }
}

template void inverse_iteration(const Pencil&, std::span<const double>, std::uint64_t, double*,
                                int);
template void inverse_iteration(const Pencil&, std::span<const double>, std::uint64_t, Complex*,
                                int);

}  // namespace paulitrain
