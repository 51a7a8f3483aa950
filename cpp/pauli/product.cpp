#include "pauli/product.h"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <new>
#include <numeric>

#include "pauli/packing.h"
#include "pauli/strings.h"
#include "runtime/parallel.h"
#include "runtime/radix_sort.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

// A task of this many products stays in the L2 cache.
constexpr double kTaskProducts = 1 << 15;
// Finding a task's pairs takes a search for each left factor, which this many products outweigh.
constexpr double kProductsPerSearch = 32;

// The results whose x agrees with `prefix` above the lowest `free_bits`.
struct Task {
  u64 prefix;
  int free_bits;
  double products;
};

struct Pair {
  u64 x;
  std::uint32_t left;
  std::uint32_t right;
};

// One contribution to the value with this key. See `key_of`.
struct Item {
  u64 key;
  Complex value;
};

// Sorting takes a second copy, and then the value is stored.
constexpr double kBytesPerItem = 2 * sizeof(Item) + sizeof(Complex);

// The columns j in which the product of two factors has entries, if there are any.
bool meet(const Factor& left, const Factor& right, Subcube& columns) {
  const u64 moved = left.columns.anchor ^ (right.x & left.columns.fixed);
  columns = {left.columns.fixed | right.columns.fixed, moved | right.columns.anchor};
  return ((moved ^ right.columns.anchor) & left.columns.fixed & right.columns.fixed) == 0;
}

// The smallest subcube that holds, for each of these columns j, whichever of j and j ^ x has no
// pivot. The pivot does not count as fixed.
Subcube folded(Subcube columns, u64 x) {
  const u64 pivot = top_bit(x);
  const u64 fixed = columns.fixed & ~((columns.fixed & pivot) != 0 ? pivot : x);
  return {fixed, ((columns.anchor & pivot) != 0 ? columns.anchor ^ x : columns.anchor) & fixed};
}

// Where the result for one x goes.
struct Shape {
  u64 x = 0;
  Subcube columns{};
  double items = 0;
};

class Multiplier {
 public:
  explicit Multiplier(const Operands& operands)
      : left_(operands.left, operands.shift),
        right_(operands.right, 0),
        num_qubits_(operands.num_qubits),
        task_products_(std::max(kTaskProducts,
                                kProductsPerSearch * static_cast<double>(left_.factors.size()))) {
    waiting_.push_back({0, num_qubits_, products()});
  }

  [[nodiscard]] double products() const {
    return static_cast<double>(left_.strings.size()) * static_cast<double>(right_.strings.size());
  }

  [[nodiscard]] bool has_fixed_bits() const {
    return left_.has_fixed_bits || right_.has_fixed_bits;
  }

  // Up to `count` more tasks, by ascending x. A task that is too large is halved.
  std::vector<Task> next_tasks(std::size_t count) {
    std::vector<Task> tasks;
    while (!waiting_.empty() && tasks.size() < count) {
      const Task task = waiting_.back();
      waiting_.pop_back();
      if (task.products == 0) continue;
      if (task.products <= task_products_ || task.free_bits == 0) {
        tasks.push_back(task);
        continue;
      }
      Task low{task.prefix, task.free_bits - 1, 0};
      for_each_run(low, [&](FactorRange a, FactorRange b) {
        low.products += left_.strings_in(a) * right_.strings_in(b);
      });
      const u64 high = task.prefix | (u64{1} << low.free_bits);
      waiting_.push_back({high, low.free_bits, task.products - low.products});
      waiting_.push_back(low);
    }
    return tasks;
  }

  [[nodiscard]] double count_items(const Task& task) const { return count_items(pairs_of(task)); }

  [[nodiscard]] Segment run(const Task& task, double max_bytes) const {
    const std::vector<Pair> pairs = pairs_of(task);
    if (has_fixed_bits() || task.products > task_products_) {
      if (count_items(pairs) * kBytesPerItem > max_bytes) throw std::bad_alloc();
    }
    SegmentBuilder builder(num_qubits_);
    std::vector<Item> items;
    for_each_x(pairs, [&](std::span<const Pair> own) {
      const Shape shape = shape_of(own);
      items.clear();
      items.reserve(static_cast<std::size_t>(shape.items));
      for (const Pair& pair : own) vectorized([&] { list(pair, shape, items); });
      merge(items, shape, builder);
    });
    return builder.finish();
  }

 private:
  // Calls visit(left, right) for ranges of factors whose pairs make up the task.
  template <typename Visit>
  void for_each_run(const Task& task, const Visit& visit) const {
    check_interrupt();
    const u64 free = low_mask(task.free_bits);
    for (std::size_t i = 0; i < left_.factors.size();) {
      const u64 high = left_.factors[i].x & ~free;
      const std::size_t first = i;
      while (i < left_.factors.size() && (left_.factors[i].x & ~free) == high) ++i;
      visit(FactorRange{first, i}, right_.between(high ^ task.prefix, (high ^ task.prefix) | free));
    }
  }

  // The pairs whose product is not zero, by ascending x.
  [[nodiscard]] std::vector<Pair> pairs_of(const Task& task) const {
    std::vector<Pair> pairs;
    for_each_run(task, [&](FactorRange a, FactorRange b) {
      for (auto i = static_cast<std::uint32_t>(a.first); i < a.stop; ++i) {
        for (auto j = static_cast<std::uint32_t>(b.first); j < b.stop; ++j) {
          Subcube columns{};
          if (!meet(left_.factors[i], right_.factors[j], columns)) continue;
          pairs.push_back({left_.factors[i].x ^ right_.factors[j].x, i, j});
        }
      }
    });
    sort_by_key(pairs, [](const Pair& pair) { return pair.x; });
    return pairs;
  }

  template <typename Visit>
  static void for_each_x(std::span<const Pair> pairs, const Visit& visit) {
    for (std::size_t i = 0; i < pairs.size();) {
      const std::size_t first = i;
      while (i < pairs.size() && pairs[i].x == pairs[first].x) ++i;
      visit(pairs.subspan(first, i - first));
    }
  }

  // A bit stays fixed if all pairs fix it alike. Each other bit that a pair fixes doubles its
  // items.
  [[nodiscard]] Shape shape_of(std::span<const Pair> pairs) const {
    Shape shape{pairs[0].x};
    Subcube columns{};
    for (const Pair& pair : pairs) {
      meet(left_.factors[pair.left], right_.factors[pair.right], columns);
      const Subcube own = folded(columns, shape.x);
      shape.columns = &pair == pairs.data() ? own : enclosing(shape.columns, own);
    }
    for (const Pair& pair : pairs) {
      const Factor& a = left_.factors[pair.left];
      const Factor& b = right_.factors[pair.right];
      const u64 released = (a.columns.fixed | b.columns.fixed) & ~shape.columns.fixed;
      const double products = static_cast<double>(a.count) * static_cast<double>(b.count);
      shape.items += released == 0 ? products : std::ldexp(products, count_ones(released));
    }
    return shape;
  }

  [[nodiscard]] double count_items(std::span<const Pair> pairs) const {
    double items = 0;
    for_each_x(pairs, [&](std::span<const Pair> own) { items += shape_of(own).items; });
    return items;
  }

  [[nodiscard]] u64 varying_of(const Shape& shape) const {
    return low_mask(num_qubits_) & ~(shape.columns.fixed | top_bit(shape.x));
  }

  // A bit that the pair fixes and the result does not is a projector (1 +- Z) / 2. Where that bit
  // is the pivot, the two strings are those of the even and the odd block.
  void list(const Pair& pair, const Shape& shape, std::vector<Item>& items) const {
    const Factor& a = left_.factors[pair.left];
    const Factor& b = right_.factors[pair.right];
    Subcube columns{};
    meet(a, b, columns);
    const u64 varying = varying_of(shape);
    const u64 released = columns.fixed & ~shape.columns.fixed;
    // The share of each string in the projector, and the copies that a value stands for.
    const double share = columns.fixed == 0 ? 1.0 : std::ldexp(1.0, -count_ones(columns.fixed));
    for (const String& s : left_.strings_of(a)) {
      const Complex first = s.weight * (share * parity_sign(s.z & b.x));
      for (const String& t : right_.strings_of(b)) {
        const Complex weight = times(first, t.weight);
        const u64 z = s.z ^ t.z;
        u64 subset = 0;
        do {
          const u64 own_z = (z & ~columns.fixed) | subset;
          const bool odd = parity(own_z & shape.x) != 0;
          const double factor = parity_sign((z ^ subset) & columns.anchor) *
                                weight_factor(shape.x, own_z & varying, odd, 1.0);
          const Complex value = odd ? Complex(weight.imag(), -weight.real()) : weight;
          items.push_back({key_of(odd, extract(own_z, varying)), factor * value});
          subset = next_in_mask(subset, released);
        } while (subset != 0);
      }
      if (b.count * a.count > kTaskProducts) check_interrupt();
    }
  }

  // Without the checks for infinity that make the standard product slow.
  static Complex times(Complex a, Complex b) {
    return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
  }

  void merge(std::vector<Item>& items, const Shape& shape, SegmentBuilder& builder) const {
    sort_by_key(items, [](const Item& item) { return item.key; });
    const BlockShape block{shape.x, varying_of(shape), shape.columns.anchor};
    for (std::size_t i = 0; i < items.size();) {
      const u64 key = items[i].key;
      // The extra digits keep the round-off of a long sum under that of its terms.
      long double sums[2] = {};
      double sizes[2] = {};
      for (; i < items.size() && items[i].key == key; ++i) {
        for (int part = 0; part < 2; ++part) {
          sums[part] += part_of(items[i].value, part);
          sizes[part] += std::abs(part_of(items[i].value, part));
        }
      }
      const auto kept = [&](int part) {
        const auto sum = static_cast<double>(sums[part]);
        return std::abs(sum) < round_off_floor(0, sizes[part]) && std::isfinite(sizes[part]) ? 0.0
                                                                                             : sum;
      };
      builder.add(block, key, {kept(0), kept(1)});
    }
  }

  ProjectedStrings left_;
  ProjectedStrings right_;
  int num_qubits_;
  double task_products_;
  std::vector<Task> waiting_;
};

double bytes_of(const Segment& segment) {
  return static_cast<double>(segment.blocks.size() * sizeof(Block) +
                             segment.words.size() * sizeof(Word) +
                             segment.values.size() * sizeof(double));
}

// Tasks are planned a wave at a time, so that a hopeless product is noticed after the first.
constexpr std::size_t kWave = 64;

}  // namespace

double count_products(const Operands& operands, int threads) {
  Multiplier multiplier(operands);
  if (!multiplier.has_fixed_bits()) return multiplier.products();
  double total = 0;
  for (std::vector<Task> tasks; !(tasks = multiplier.next_tasks(kWave)).empty();) {
    std::vector<double> counts(tasks.size());
    parallel_for(tasks.size(), threads, [&](std::size_t i, int /*worker*/) {
      counts[i] = multiplier.count_items(tasks[i]);
    });
    total = std::accumulate(counts.begin(), counts.end(), total);
  }
  return total;
}

std::vector<Segment> multiply(const Operands& operands, double max_bytes, int threads) {
  Multiplier multiplier(operands);
  std::vector<Segment> segments;
  double bytes = 0;
  double done = 0;
  for (std::vector<Task> tasks; !(tasks = multiplier.next_tasks(kWave)).empty();) {
    if (done > 0 && bytes * (multiplier.products() / done) > max_bytes) throw std::bad_alloc();
    const std::size_t first = segments.size();
    const double share = (max_bytes - bytes) / std::min<double>(threads, tasks.size());
    segments.resize(first + tasks.size());
    parallel_for(tasks.size(), threads, [&](std::size_t i, int /*worker*/) {
      segments[first + i] = multiplier.run(tasks[i], share);
    });
    for (std::size_t i = 0; i < tasks.size(); ++i) {
      bytes += bytes_of(segments[first + i]);
      done += tasks[i].products;
    }
  }
  return segments;
}

}  // namespace paulitrain
