// The bond after the top d bits tells apart the dyadic cells of depth d. Its channels are
// orthonormal functions on one cell: the polynomials, and then a few more for the cells that are
// *broken*, with the end of a piece inside. They are found from the lowest bit up. One sweep down
// from the top then truncates.

#include "train/piecewise.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>
#include <numbers>

#include "train/rounding.h"

namespace paulitrain {
namespace {

struct Depth {
  Index cell_size = 1;
  std::size_t width = 1;      // of the bond
  std::vector<Index> broken;  // the cells' starts
  std::vector<double> rows;   // (broken cell, channel)

  [[nodiscard]] std::size_t polynomials() const { return std::min<Index>(kTerms, cell_size); }
};

double norm_of(const Pieces& pieces) {
  double squares = 0.0;
  for (std::size_t piece = 0; piece < pieces.starts.size(); ++piece) {
    const Index length = pieces.length(piece);
    const Series means = pieces.on(pieces.starts[piece], length, TimesT::orthonormal(length));
    squares += static_cast<double>(length) * small::dot(means, means);
  }
  return std::sqrt(squares);
}

// The function on one cell, in the channels of its depth.
void write_cell(const Pieces& pieces, const Depth& depth, const TimesT& basis, Index start,
                double* row) {
  const auto found = std::lower_bound(depth.broken.begin(), depth.broken.end(), start);
  if (found != depth.broken.end() && *found == start) {
    std::copy_n(depth.rows.data() + (found - depth.broken.begin()) * depth.width, depth.width, row);
    return;
  }
  const Series means = pieces.on(start, depth.cell_size, basis);
  const double root = std::sqrt(static_cast<double>(depth.cell_size));
  for (std::size_t k = 0; k < depth.polynomials(); ++k) row[k] = root * means[k];
}

// The orthonormal polynomials of a cell, in those of its two halves.
Core<double> polynomial_core(const Depth& whole, const Depth& halves, const TimesT& on_half) {
  const TimesT on_whole = TimesT::orthonormal(whole.cell_size);
  Core<double> core(whole.polynomials(), 2, 1, halves.width);
  for (std::size_t bit = 0; bit < 2; ++bit) {
    Series current{std::numbers::sqrt2 / 2};
    Series before{};
    for (std::size_t k = 0; k < core.left; ++k) {
      std::copy_n(current.begin(), halves.polynomials(), &core.data[(2 * k + bit) * halves.width]);
      if (k + 1 == core.left) break;
      Series next = on_half(current);
      for (std::size_t i = 0; i < kTerms; ++i) {
        const double times_t = 0.5 * (bit == 0 ? next[i] - current[i] : next[i] + current[i]);
        next[i] = (times_t - on_whole.from_below[k] * before[i]) / on_whole.from_above[k];
      }
      before = current;
      current = next;
    }
  }
  return core;
}

// Removes from each row its part along the core's rows, and adds that part to `parts`.
void project_out(const Core<double>& core, std::vector<double>& rows, std::vector<double>& parts) {
  const std::size_t count = rows.size() / core.width();
  std::vector<double> along(parts.size());
  std::vector<double> removed(rows.size());
  gemm('N', 'T', count, core.left, core.width(), rows.data(), core.data.data(), along.data());
  gemm('N', 'N', count, core.width(), core.left, along.data(), core.data.data(), removed.data());
  for (std::size_t i = 0; i < rows.size(); ++i) rows[i] -= removed[i];
  for (std::size_t i = 0; i < parts.size(); ++i) parts[i] += along[i];
}

// Goes up one depth, and returns the core between the two. What it drops has a norm of at most
// `cut`, and its square is added to `dropped`.
Core<double> climb(const Pieces& pieces, Depth& depth, double cut, double& dropped) {
  const Depth halves = std::move(depth);
  depth = {.cell_size = 2 * halves.cell_size, .width = 0, .broken = {}, .rows = {}};
  for (const Index start : pieces.starts) {
    const Index cell = start & -depth.cell_size;
    if (cell != start && (depth.broken.empty() || depth.broken.back() != cell)) {
      depth.broken.push_back(cell);
    }
  }
  const TimesT on_half = TimesT::orthonormal(halves.cell_size);
  Core<double> core = polynomial_core(depth, halves, on_half);
  const std::size_t count = depth.broken.size();
  const std::size_t polynomials = depth.width = core.left;
  if (count == 0) return core;

  std::vector<double> rest(count * core.width());
  for (std::size_t half = 0; half < 2 * count; ++half) {
    const Index start = depth.broken[half / 2] + static_cast<Index>(half % 2) * halves.cell_size;
    write_cell(pieces, halves, on_half, start, &rest[half * halves.width]);
  }
  std::vector<double> smooth(count * polynomials);
  // Twice, since what is left may be as small as the round-off of the first pass.
  for (int pass = 0; pass < 2; ++pass) project_out(core, rest, smooth);

  const double norm = std::sqrt(dot(rest.size(), rest.data(), rest.data()));
  std::vector<double> shares;  // (new channel, broken cell)
  double error = norm;
  if (norm > cut) {
    Core<double> channels(core.width(), 1, 1, count);
    channels.data = swap_axes(rest.data(), 1, count, 1, core.width(), 1);
    Truncator truncator({cut / norm, std::numeric_limits<std::size_t>::max()}, 1);
    shares = truncator.split(channels);
    error *= truncator.error();
    const auto added = swap_axes(channels.data.data(), 1, core.width(), 1, channels.right, 1);
    core.data.insert(core.data.end(), added.begin(), added.end());
    depth.width = core.left += channels.right;
  }
  dropped += error * error;
  for (std::size_t cell = 0; cell < count; ++cell) {
    const double* own = &smooth[cell * polynomials];
    depth.rows.insert(depth.rows.end(), own, own + polynomials);
    for (std::size_t i = cell; i < shares.size(); i += count) depth.rows.push_back(shares[i]);
  }
  return core;
}

}  // namespace

double factor_piecewise(const Pieces& pieces, double tol, Train<double>& train) {
  const std::size_t sites = std::countr_zero(static_cast<std::uint64_t>(pieces.size));
  const double norm = norm_of(pieces);
  // The way up may spend half of the tolerance. What it drops at each depth is orthogonal.
  const double cut = 0.5 * tol * norm / std::sqrt(static_cast<double>(sites));
  double dropped = 0.0;
  Depth depth;
  train.cores.resize(sites);
  for (std::size_t site = sites; site-- > 0;)
    train.cores[site] = climb(pieces, depth, cut, dropped);
  const double error = norm > 0.0 ? std::sqrt(dropped) / norm : 0.0;

  std::vector<double> carry(depth.width);
  write_cell(pieces, depth, TimesT::orthonormal(pieces.size), 0, carry.data());
  Truncator truncator({tol - error, std::numeric_limits<std::size_t>::max()}, sites - 1);
  for (std::size_t site = 0; site < sites; ++site) {
    train.cores[site] = times_left(carry, train.cores[site]);
    if (site + 1 < sites) carry = truncator.split(train.cores[site]);
  }
  return error + truncator.error();
}

}  // namespace paulitrain
