#include "pauli/colouring.h"

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <random>

#include "runtime/parallel.h"
#include "runtime/sort_by.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

// Clashes are counted against at most this many partners, which is exact up to that many vertices.
constexpr std::size_t kMostPartners = std::size_t{1} << 14;
// Recolouring ends after this many rounds in a row without a gain, or once the rounds have made
// about this many tests of a vertex against a group, which is a second or two of work.
constexpr int kPatience = 200;
constexpr double kMostTests = 3e8;

using Order = std::vector<std::size_t>;
using Groups = std::vector<Order>;

struct String {
  u64 x = 0;
  u64 z = 0;
};

// The qubits on which two strings anticommute.
u64 clashes(String a, String b) { return (a.x & b.z) ^ (a.z & b.x); }

// Groups whose strings commute on every qubit. Each is summed up by the letters it uses.
class QubitwiseGroups {
 public:
  static bool clash(String a, String b) { return clashes(a, b) != 0; }

  // The first group from `start` on that takes the string, or their number.
  [[nodiscard]] std::size_t first_taking(String string, std::size_t start) const {
    constexpr std::size_t kAtOnce = 32;
    for (; start + kAtOnce <= x_.size(); start += kAtOnce) {
      u64 free = 0;
      for (std::size_t g = start; g < start + kAtOnce; ++g) {
        free += clash(string, {x_[g], z_[g]}) ? 0 : 1;
      }
      if (free != 0) break;
    }
    while (start < x_.size() && clash(string, {x_[start], z_[start]})) ++start;
    return start;
  }

  void add(String string, std::size_t group) {
    if (group == x_.size()) {
      x_.push_back(0);
      z_.push_back(0);
    }
    x_[group] |= string.x;
    z_[group] |= string.z;
  }

 private:
  std::vector<u64> x_;
  std::vector<u64> z_;
};

// Groups of commuting strings. Each is summed up by a basis of the products of its members.
class CommutingGroups {
 public:
  static bool clash(String a, String b) { return parity(clashes(a, b)) != 0; }

  [[nodiscard]] std::size_t first_taking(String string, std::size_t start) const {
    // Each test is a toss of a coin, so a few are made together, with one branch.
    for (; start < bases_.size(); ++start) {
      int odd = 0;
      for (const String& member : bases_[start].leading) odd |= count_ones(clashes(string, member));
      const auto& members = bases_[start].members;
      const auto clashing = [&](String member) { return clash(string, member); };
      if ((odd & 1) == 0 && std::none_of(members.begin(), members.end(), clashing)) break;
    }
    return start;
  }

  void add(String string, std::size_t group) {
    if (group == bases_.size()) bases_.emplace_back();
    Basis& basis = bases_[group];
    // Gaussian elimination: no later member has the top bit of an earlier one.
    for (const String& member : basis.members) {
      if ((member.x != 0 ? string.x & top_bit(member.x) : string.z & top_bit(member.z)) != 0) {
        string = {string.x ^ member.x, string.z ^ member.z};
      }
    }
    if ((string.x | string.z) == 0) return;
    if (basis.members.size() < kLeading) basis.leading[basis.members.size()] = string;
    basis.members.push_back(string);
  }

 private:
  static constexpr std::size_t kLeading = 5;
  struct Basis {
    String leading[kLeading];
    std::vector<String> members;
  };
  std::vector<Basis> bases_;
};

// Puts each vertex in turn into the first group that takes it.
template <typename Summaries>
Groups first_fit(const Vertices& vertices, const Order& order) {
  Summaries summaries;
  Groups groups;
  for (const std::size_t v : order) {
    check_interrupt();
    const std::size_t first = vertices.starts[v];
    const std::size_t count = vertices.starts[v + 1] - first;
    const auto string = [&](std::size_t i) {
      return String{vertices.x[first + i % count], vertices.z[first + i % count]};
    };
    std::size_t group = 0;
    for (std::size_t i = 0, agreed = 0; agreed < count; ++i) {
      const std::size_t before = group;
      vectorized([&] { group = summaries.first_taking(string(i), before); });
      agreed = group == before ? agreed + 1 : 1;
    }
    for (std::size_t i = 0; i < count; ++i) summaries.add(string(i), group);
    if (group == groups.size()) groups.emplace_back();
    groups[group].push_back(v);
  }
  return groups;
}

// The vertices with the most clashes first (Welsh and Powell).
template <typename Summaries>
Order largest_first(const Vertices& vertices, Order order, int threads) {
  std::vector<String> partners;
  const std::size_t step = (vertices.x.size() + kMostPartners - 1) / kMostPartners;
  for (std::size_t i = 0; i < vertices.x.size(); i += step) {
    partners.push_back({vertices.x[i], vertices.z[i]});
  }
  std::vector<std::size_t> degrees(order.size());
  parallel_ranges(order.size(), 256, threads, [&](std::size_t first, std::size_t stop) {
    vectorized([&] {
      for (std::size_t v = first; v < stop; ++v) {
        std::size_t degree = 0;
        for (std::size_t i = vertices.starts[v]; i < vertices.starts[v + 1]; ++i) {
          const String own{vertices.x[i], vertices.z[i]};
          for (const String& partner : partners) degree += Summaries::clash(own, partner) ? 1 : 0;
        }
        degrees[v] = degree;
      }
    });
  });
  sort_by(order, [&](std::size_t term) { return SIZE_MAX - degrees[term]; });
  return order;
}

// Culberson's iterated greedy method: first fit on the vertices, group by group, in any order of
// the groups, never needs more of them, and often fewer.
template <typename Summaries>
Groups recolour(const Vertices& vertices, Groups groups, double most_tests) {
  std::mt19937_64 random(groups.size());
  double tests = 0;
  for (int round = 0, since_gain = 0; since_gain < kPatience; ++round) {
    tests += static_cast<double>(groups.size()) * static_cast<double>(vertices.x.size()) / 2;
    if (tests > most_tests || groups.size() <= 2) break;
    std::reverse(groups.begin(), groups.end());
    if (round % 4 == 1) {
      sort_by(groups, [](const Order& group) { return SIZE_MAX - group.size(); });
    } else if (round % 4 == 3) {
      // std::shuffle differs between standard libraries.
      for (std::size_t i = 1; i < groups.size(); ++i)
        std::swap(groups[i], groups[random() % (i + 1)]);
    }
    Order order;
    for (const Order& group : groups) order.insert(order.end(), group.begin(), group.end());
    const std::size_t before = groups.size();
    groups = first_fit<Summaries>(vertices, order);
    since_gain = groups.size() < before ? 0 : since_gain + 1;
  }
  return groups;
}

// The better of two starts: the given order, and the largest first.
template <typename Summaries>
Groups best_groups(const Vertices& vertices, int threads) {
  Order given(vertices.starts.size() - 1);
  std::iota(given.begin(), given.end(), 0);
  const Order starts[] = {given, largest_first<Summaries>(vertices, given, threads)};
  Groups results[2];
  parallel_for(2, threads, [&](std::size_t i, int /*worker*/) {
    results[i] =
        recolour<Summaries>(vertices, first_fit<Summaries>(vertices, starts[i]), kMostTests);
  });
  return results[results[1].size() < results[0].size() ? 1 : 0];
}

}  // namespace

std::vector<std::int64_t> colour(const Vertices& vertices, bool qubitwise, int threads) {
  Groups groups = qubitwise ? best_groups<QubitwiseGroups>(vertices, threads)
                            : best_groups<CommutingGroups>(vertices, threads);
  for (Order& group : groups) std::sort(group.begin(), group.end());
  std::sort(groups.begin(), groups.end());
  std::vector<std::int64_t> colours(vertices.starts.size() - 1);
  for (std::size_t g = 0; g < groups.size(); ++g) {
    for (const std::size_t v : groups[g]) colours[v] = static_cast<std::int64_t>(g);
  }
  return colours;
}

}  // namespace paulitrain
