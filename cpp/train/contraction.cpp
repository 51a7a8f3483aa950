#include "train/contraction.h"

#include <algorithm>
#include <optional>

#include "runtime/buffer.h"
#include "runtime/parallel.h"
#include "runtime/vectorized.h"
#include "train/scaling.h"

namespace paulitrain {
namespace {

template <typename T>
Core<T> multiply_site(const Core<T>& a, const Core<T>& b) {
  Core<T> result(a.left * b.left, a.rows, b.columns, a.right * b.right);
  const T* weight = a.data.data();
  for (std::size_t al = 0; al < a.left; ++al) {
    for (std::size_t row = 0; row < a.rows; ++row) {
      for (std::size_t shared = 0; shared < a.columns; ++shared) {
        for (std::size_t ar = 0; ar < a.right; ++ar, ++weight) {
          if (*weight == T{}) continue;
          for (std::size_t bl = 0; bl < b.left; ++bl) {
            for (std::size_t column = 0; column < b.columns; ++column) {
              const T* from = &b.data[((bl * b.rows + shared) * b.columns + column) * b.right];
              T* to = &result.data[(((al * b.left + bl) * a.rows + row) * b.columns + column) *
                                       result.right +
                                   ar * b.right];
              for (std::size_t br = 0; br < b.right; ++br) to[br] += *weight * from[br];
            }
          }
        }
      }
    }
  }
  return result;
}

}  // namespace

template <typename T>
void absorb_product(const std::vector<T>& carry, const Core<T>& a, const Core<T>& b,
                    Core<T>& result) {
  // The half-formed rows of a slab then stay near the L2 cache.
  constexpr std::size_t kSlab = 32;
  const std::size_t k = carry.size() / (a.left * b.left);
  // (a.left, shared, row, a.right)
  const std::vector<T> weights = swap_axes(a.data.data(), a.left, a.rows, 1, a.columns, a.right);
  const std::size_t inner = a.left * a.columns;
  const std::size_t tail = b.columns * b.right;
  result.reshape(k, a.rows, b.columns, a.right * b.right);
  const std::size_t work = k * inner * tail * (b.left + a.rows * a.right);
  const int threads = work >= kLeastSharedProduct ? team_size() : 1;
  parallel_ranges(k, kSlab, threads, [&](std::size_t first, std::size_t stop) {
    // (slab, a.left, shared, column, b.right)
    const Buffer<T> half((stop - first) * inner * tail);
    gemm('N', 'N', (stop - first) * a.left, b.width(), b.left,
         carry.data() + first * a.left * b.left, b.data.data(), half.data());
    for (std::size_t i = first; i < stop; ++i) {
      gemm('T', 'N', a.rows * a.right, tail, inner, weights.data(),
           half.data() + (i - first) * inner * tail, result.data.data() + i * result.width());
    }
  });
  if (b.columns > 1) {
    result.data = swap_axes(result.data.data(), k * a.rows, a.right, 1, b.columns, b.right);
  }
}

template <typename T>
Train<T> multiply(Train<T> a, Train<T> b) {
  balance(a);
  balance(b);
  Train<T> product{std::vector<Core<T>>(a.cores.size()), a.exponent + b.exponent};
  std::size_t work = 0;
  for (std::size_t i = 0; i < a.cores.size(); ++i)
    work += a.cores[i].data.size() * b.cores[i].data.size();
  parallel_for(a.cores.size(), threads_for(work / 4, team_size()),
               [&](std::size_t site, int /*id*/) {
                 product.cores[site] = multiply_site(a.cores[site], b.cores[site]);
               });
  return product;
}

template <typename T>
Train<T> multiply_truncated(Train<T> a, Train<T> b, Limits limits) {
  orthogonalize(a);
  orthogonalize(b);
  const std::size_t sites = a.cores.size();
  Train<T> product{{}, a.exponent + b.exponent};
  // The first sweep cuts less than asked, because its singular values are not the true ones.
  Truncator loose({std::max(limits.tol / 30, 2e-15), 2 * limits.max_bond}, sites - 1);
  std::vector<T> carry{T{1.0}};
  for (std::size_t site = 0; site < sites; ++site) {
    absorb_product(carry, a.cores[site], b.cores[site], product.cores.emplace_back());
    if (site + 1 == sites) break;
    carry = loose.split(product.cores.back());
    BondScales scale(1);
    scale.tame_rows(carry);
    product.exponent += scale.common();
  }
  reverse(product);
  Truncator truncator(limits, sites - 1);
  for (std::size_t site = 0; site + 1 < sites; ++site) {
    product.cores[site + 1] =
        times_left(truncator.split(product.cores[site]), product.cores[site + 1]);
  }
  reverse(product);
  return product;
}

template <typename T>
Train<T> overlaps(Train<T> a, Train<T> b) {
  BondScales a_scales(1);
  BondScales b_scales(1);
  // (b's bond, a's bond)
  std::vector<T> environment{T{1.0}};
  for (std::size_t site = a.cores.size(); site-- > 0;) {
    check_interrupt();
    Core<T>& bra = a.cores[site];
    Core<T>& ket = b.cores[site];
    a_scales.cross(bra);
    b_scales.cross(ket);
    const Core<T> half = times_right(ket, environment);
    environment.resize(ket.left * bra.left);
    gemm('N', 'C', ket.left, bra.left, bra.width(), half.data.data(), bra.data.data(),
         environment.data());
    environment = swap_axes(environment.data(), 1, ket.left, 1, bra.left, 1);
    a_scales.tame_rows(environment);
    environment = swap_axes(environment.data(), 1, bra.left, 1, ket.left, 1);
    b_scales.tame_rows(environment);
  }
  Core<T> result(a.cores[0].left, 1, 1, b.cores[0].left);
  const std::int64_t common = a_scales.common() + b_scales.common();
  for (std::size_t i = 0; i < result.left; ++i) {
    for (std::size_t j = 0; j < result.right; ++j) {
      result.data[i * result.right + j] =
          shifted(environment[j * result.left + i], a_scales.of(i) + b_scales.of(j) - common);
    }
  }
  return {{std::move(result)}, a.exponent + b.exponent + common};
}

namespace {

// Some sites as one core, whose middle index is the number that their bits spell.
template <typename T>
struct Run {
  Core<T> core;
  std::size_t sites;
  int depth;  // each product of their entries is zero, or within 2^depth of 1
};

template <typename T>
Run<T> run_of(Core<T> core) {
  double least = 1.0;
  double greatest = 1.0;
  for (const T& entry : core.data) {
    if (entry != T{}) least = std::min(least, largest_part(entry));
    greatest = std::max(greatest, largest_part(entry));
  }
  return {std::move(core), 1, std::max(-std::ilogb(least), std::ilogb(greatest))};
}

// Joins two runs if that costs less than it saves on `count` entries.
template <typename T>
std::optional<Run<T>> joined(const Run<T>& a, const Run<T>& b, std::size_t count) {
  constexpr std::size_t kMostEntries = std::size_t{1} << 15;  // a few such cores fit in L2
  constexpr int kMostDepth = 800;                             // so that all stays in range
  const std::size_t middle = a.core.middle() * b.core.middle();
  const std::size_t size = a.core.left * middle * b.core.right;
  const bool pays = size <= count * std::min(a.core.left, b.core.right) * 2 || size <= count;
  if (!pays || size > kMostEntries || a.depth + b.depth > kMostDepth) return std::nullopt;
  Core<T> core(a.core.left, middle, 1, b.core.right);
  gemm('N', 'N', a.core.height(), b.core.width(), a.core.right, a.core.data.data(),
       b.core.data.data(), core.data.data());
  return Run<T>{std::move(core), a.sites + b.sites, a.depth + b.depth};
}

// Runs at the two ends are the longest, since one of their bonds is 1.
template <typename T>
std::vector<Run<T>> runs_of(std::vector<Core<T>> cores, std::size_t count) {
  Run<T> last = run_of(std::move(cores.back()));
  for (cores.pop_back(); !cores.empty(); cores.pop_back()) {
    std::optional<Run<T>> longer = joined(run_of(cores.back()), last, count);
    if (!longer) break;
    last = std::move(*longer);
  }
  std::vector<Run<T>> runs;
  for (Core<T>& core : cores) {
    Run<T> next = run_of(std::move(core));
    std::optional<Run<T>> longer = runs.empty() ? std::nullopt : joined(runs.back(), next, count);
    if (longer) runs.pop_back();
    runs.push_back(std::move(longer ? *longer : next));
  }
  runs.push_back(std::move(last));
  return runs;
}

// `row` and `next` are scratch for the widest bond.
template <typename T>
T entry_at(const std::vector<Run<T>>& runs, std::int64_t exponent, const std::uint8_t* bits, T* row,
           T* next) {
  row[0] = T{1.0};
  for (const auto& [core, sites, depth] : runs) {
    std::size_t index = 0;
    for (std::size_t site = 0; site < sites; ++site) index = 2 * index + *bits++;
    const T* slice = core.data.data() + index * core.right;
    std::fill_n(next, core.right, T{});
    for (std::size_t a = 0; a < core.left; ++a, slice += core.width()) {
      const T factor = row[a];
      if (factor == T{}) continue;
      for (std::size_t b = 0; b < core.right; ++b) next[b] += factor * slice[b];
    }
    std::swap(row, next);
    double largest = 0.0;
    for (std::size_t b = 0; b < core.right; ++b) largest = std::max(largest, largest_part(row[b]));
    if (largest == 0.0 || (largest > 0x1p-100 && largest < 0x1p100)) continue;
    const int size = std::ilogb(largest);
    for (std::size_t b = 0; b < core.right; ++b) row[b] = shifted(row[b], -size);
    exponent += size;
  }
  return exponent == 0 ? row[0] : shifted(row[0], exponent);
}

}  // namespace

template <typename T>
void evaluate(Train<T> train, const std::uint8_t* digits, std::size_t count, T* out, int threads) {
  std::size_t work = 0;
  std::size_t widest = 1;
  for (const Core<T>& core : train.cores) {
    work += core.data.size();
    widest = std::max(widest, core.right);
  }
  const std::size_t length = std::clamp<std::size_t>((1 << 24) / work, 1, 1024);
  const std::size_t sites = train.cores.size();
  balance(train);
  const std::vector<Run<T>> runs = runs_of(std::move(train.cores), count);
  parallel_ranges(count, length, threads, [&](std::size_t first, std::size_t stop) {
    std::vector<T> rows(2 * widest);
    vectorized([&] {
      for (std::size_t i = first; i < stop; ++i) {
        out[i] = entry_at(runs, train.exponent, digits + i * sites, rows.data(), &rows[widest]);
      }
    });
  });
}

template void absorb_product(const std::vector<double>&, const Core<double>&, const Core<double>&,
                             Core<double>&);
template void absorb_product(const std::vector<Complex>&, const Core<Complex>&,
                             const Core<Complex>&, Core<Complex>&);
template Train<double> multiply(Train<double>, Train<double>);
template Train<Complex> multiply(Train<Complex>, Train<Complex>);
template Train<double> multiply_truncated(Train<double>, Train<double>, Limits);
template Train<Complex> multiply_truncated(Train<Complex>, Train<Complex>, Limits);
template Train<double> overlaps(Train<double>, Train<double>);
template Train<Complex> overlaps(Train<Complex>, Train<Complex>);
template void evaluate(Train<double>, const std::uint8_t*, std::size_t, double*, int);
template void evaluate(Train<Complex>, const std::uint8_t*, std::size_t, Complex*, int);

}  // namespace paulitrain
