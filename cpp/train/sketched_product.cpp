#include "train/sketched_product.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <random>
#include <utility>
#include <vector>

#include "runtime/parallel.h"
#include "train/contraction.h"
#include "train/scaling.h"

namespace paulitrain {
namespace {

// A sketch misjudges the logarithm of a norm by about the root of sites / (2 size), for the worst
// of vectors. Errors are taken to be this many such deviations larger than they seem.
constexpr double kDeviations = 2.0;

// Rows of a matrix, times 2^exponent.
template <typename T>
struct Scaled {
  std::vector<T> rows{T{1.0}};
  std::int64_t exponent = 0;

  // Moves the size of new rows into the exponent.
  void tame() {
    BondScales scale(1);
    scale.tame_rows(rows);
    exponent += scale.common();
  }
};

// The sites on one side of a bond, as a few random combinations of their rows.
template <typename T>
struct Sketch {
  Scaled<T> matrix;              // only ratios are read from it
  std::size_t random_sites = 0;  // with none, it is those sites themselves
};

// One end of the product, which is truncated from that end up to the middle.
template <typename T>
class Half {
 public:
  // `a` and `b` begin at this end. `sites` of them are this half's.
  Half(const Train<T>& a, const Train<T>& b, std::size_t sites) : a_(a), b_(b), sites_(sites) {}

  // Sketches the rest of the product for each bond. `far_a` and `far_b` begin at the other end.
  void sketch(const Train<T>& far_a, const Train<T>& far_b, std::size_t size) {
    std::mt19937_64 random(size);
    const std::size_t all = a_.cores.size();
    sketches_.resize(sites_);
    Sketch<T> sketch;
    for (std::size_t site = 0; site + 1 < all && sites_ > 0; ++site) {
      check_interrupt();
      absorb_product(sketch.matrix.rows, far_a.cores[site], far_b.cores[site], core_);
      if (core_.height() > size) {
        combine_rows(core_, size, random, sketch.matrix.rows);
        ++sketch.random_sites;
      } else {
        sketch.matrix.rows = core_.data;
      }
      sketch.matrix.tame();
      if (all - 2 - site < sites_) sketches_[all - 2 - site] = sketch;
    }
  }

  // Returns false if a bond needs a larger sketch. `share` is the squared relative error per bond.
  bool truncate(double share, std::size_t max_bond) {
    for (std::size_t site = 0; site < sites_; ++site) {
      absorb_product(carry.rows, a_.cores[site], b_.cores[site], core_);
      const Core<T>& core = core_;
      const Sketch<T> sketch = std::move(sketches_[site]);
      const std::size_t height = core.height();
      const std::size_t size = sketch.matrix.rows.size() / core.right;
      std::vector<T> sketched(height * size);
      gemm('N', 'T', height, size, core.right, core.data.data(), sketch.matrix.rows.data(),
           sketched.data());
      const std::size_t rank = std::min(height, size);
      std::vector<double> values(rank);
      std::vector<T> vectors(height * rank);
      left_singular(height, size, sketched.data(), values.data(), vectors.data());

      const auto [kept, lost] = cut(values, sketch.random_sites, size, share, max_bond);
      if (lost > share && kept < max_bond) return false;
      lost_share += lost * (1.0 - lost_share);
      Core<T> basis(core.left, core.rows, core.columns, kept);
      for (std::size_t i = 0; i < height; ++i) {
        std::copy_n(vectors.data() + i * rank, kept, basis.data.data() + i * kept);
      }
      carry.rows.resize(kept * core.right);
      gemm('C', 'N', kept, core.right, height, basis.data.data(), core.data.data(),
           carry.rows.data());
      carry.tame();
      cores.push_back(std::move(basis));
    }
    return true;
  }

  std::vector<Core<T>> cores;  // with orthonormal columns
  Scaled<T> carry;
  double lost_share = 0.0;  // of the squared norm

 private:
  // Random signs, scaled to keep the norm on average.
  static void combine_rows(const Core<T>& core, std::size_t size, std::mt19937_64& random,
                           std::vector<T>& result) {
    const double entry = 1.0 / std::sqrt(static_cast<double>(size));
    std::vector<T> signs(size * core.height());
    std::uint64_t bits = 0;
    for (std::size_t i = 0; i < signs.size(); ++i, bits >>= 1) {
      if (i % 64 == 0) bits = random();
      signs[i] = entry - 2.0 * entry * static_cast<double>(bits & 1);
    }
    result.resize(size * core.right);
    gemm('N', 'N', size, core.right, core.height(), signs.data(), core.data.data(), result.data());
  }

  // The bond to keep, and the share of the squared norm that this loses. The kept vectors were
  // fitted to the sketch, which makes the rest look too small: the factor on it is that of
  // generalised cross-validation. At most half the size of a random sketch is kept.
  static std::pair<std::size_t, double> cut(const std::vector<double>& values,
                                            std::size_t random_sites, std::size_t size,
                                            double share, std::size_t max_bond) {
    if (values[0] == 0.0) return {1, 0.0};
    const auto weight = [&](std::size_t i) { return std::pow(values[i] / values[0], 2); };
    const auto samples = static_cast<double>(size);
    const double margin = std::exp(kDeviations * std::sqrt(2.0 * random_sites / samples));
    double total = 0.0;
    for (std::size_t i = values.size(); i-- > 0;) total += weight(i);
    std::size_t kept = values.size();
    double lost = 0.0;
    for (double tail = 0.0; kept > 1; --kept) {
      tail += weight(kept - 1);
      const double fitted = random_sites > 0 ? samples / (samples - (kept - 1)) : 1.0;
      const double inflated = tail * margin * fitted * fitted;
      const double next = inflated / (inflated + total - tail);
      if (next > share && kept <= max_bond && (random_sites == 0 || 2 * kept <= size)) break;
      lost = next;
    }
    return {kept, lost};
  }

  const Train<T>& a_;
  const Train<T>& b_;
  std::size_t sites_;
  std::vector<Sketch<T>> sketches_;
  Core<T> core_;  // of the site at hand
};

}  // namespace

template <typename T>
std::optional<SketchedProduct<T>> multiply_sketched(Train<T> a, Train<T> b, Limits limits,
                                                    std::size_t sketch_size) {
  balance(a);
  balance(b);
  Train<T> as[2] = {a, a};
  Train<T> bs[2] = {b, b};
  reverse(as[1]);
  reverse(bs[1]);
  // The middle site belongs to neither half, and takes what both leave.
  const std::size_t sites = a.cores.size();
  const std::size_t middle = sites / 2;
  Half<T> halves[2] = {{as[0], bs[0], middle}, {as[1], bs[1], sites - 1 - middle}};
  const double share =
      limits.tol * limits.tol / static_cast<double>(std::max<std::size_t>(1, sites - 1));
  bool found[2] = {};
  // The SVDs are serial, so a few threads do best with a half each. More share the products.
  parallel_for(2, team_size() < 8 ? team_size() : 1, [&](std::size_t side, int /*worker*/) {
    halves[side].sketch(as[1 - side], bs[1 - side], sketch_size);
    found[side] = halves[side].truncate(share, limits.max_bond);
  });
  if (!found[0] || !found[1]) return std::nullopt;

  const auto& [left, right] = halves;
  Core<T> open;
  absorb_product(left.carry.rows, a.cores[middle], b.cores[middle], open);
  Core<T> centre(open.left, open.rows, open.columns, right.carry.rows.size() / open.right);
  gemm('N', 'T', open.height(), centre.right, open.right, open.data.data(), right.carry.rows.data(),
       centre.data.data());
  Train<T> tail{right.cores, 0};
  reverse(tail);
  Train<T> train{left.cores, a.exponent + b.exponent + left.carry.exponent + right.carry.exponent};
  train.cores.push_back(std::move(centre));
  train.cores.insert(train.cores.end(), tail.cores.begin(), tail.cores.end());
  // The two halves' projections commute, so their squared errors at most add.
  return {{std::move(train), std::sqrt(std::min(1.0, left.lost_share + right.lost_share))}};
}

template std::optional<SketchedProduct<double>> multiply_sketched(Train<double>, Train<double>,
                                                                  Limits, std::size_t);
template std::optional<SketchedProduct<Complex>> multiply_sketched(Train<Complex>, Train<Complex>,
                                                                   Limits, std::size_t);

}  // namespace paulitrain
