#include "grid/fitting.h"

#include <algorithm>
#include <complex>
#include <limits>
#include <numbers>

#include "runtime/parallel.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

// A run is sampled at twice as many Chebyshev nodes as it has terms, and its middle. A short one
// is sampled whole.
constexpr std::size_t kChebyshevNodes = 2 * kTerms + 1;
constexpr std::size_t kMaxSamples = 64;
// A misfit may be this many times the change that rounding of the abscissa explains, and that at a
// probe this many times the largest allowed at the samples. Both are estimates, hence the margin.
constexpr double kMargin = 4.0;
// The largest relative misfit that may be a function's own round-off, as after cancellation.
constexpr double kMaxNoise = 1e-11;
// A polynomial's round-off is relative to its largest value. This ratio costs three digits.
constexpr double kMaxRange = 1e3;
// Below this, values are near underflow and have no digits to keep.
constexpr double kNegligible = 1e-290;
constexpr std::size_t kRunsPerTask = 64;

template <typename T>
using PerSample = std::array<T, kMaxSamples>;

std::size_t sample_count(Index size) {
  return size <= static_cast<Index>(kMaxSamples) ? size : kChebyshevNodes;
}

// Both ends are among them, so no jump hides.
PerSample<Index> sample_offsets(Index size) {
  static const auto shares = [] {
    std::array<double, kTerms + 1> result{};
    for (std::size_t i = 0; i <= kTerms; ++i) {
      result[i] = std::pow(std::sin(0.25 * std::numbers::pi * i / kTerms), 2);
    }
    return result;
  }();
  PerSample<Index> offsets{};
  for (std::size_t i = 0; i < kMaxSamples; ++i) offsets[i] = static_cast<Index>(i);
  if (size <= static_cast<Index>(kMaxSamples)) return offsets;
  for (std::size_t i = 0; i <= kTerms; ++i) {
    offsets[i] = std::max<Index>(offsets[i], std::llround(shares[i] * (size - 1.0)));
    offsets[kChebyshevNodes - 1 - i] = size - 1 - offsets[i];
  }
  return offsets;
}

// Least squares on the samples of one size of run.
struct Rule {
  Index size = 0;
  std::size_t count = 0;
  std::size_t terms = 0;
  PerSample<double> t{};
  PerSample<double> inverse_gaps{};
  PerSample<Series> pseudoinverse{};

  void reset(Index new_size) {
    size = new_size;
    count = sample_count(size);
    terms = std::min({kTerms, count, std::max<std::size_t>(2, count / 2)});
    const PerSample<Index> offsets = sample_offsets(size);
    PerSample<Series> basis;
    PerSample<double> ones;
    ones.fill(1.0);
    for (std::size_t i = 0; i < count; ++i) {
      t[i] = abscissa(offsets[i], size);
      inverse_gaps[i] = i > 0 ? 1.0 / static_cast<double>(offsets[i] - offsets[i - 1]) : 0.0;
      basis[i] = legendre_at(t[i]);
    }
    const small::Cholesky normal(small::gram(basis.data(), ones.data(), count, terms), terms);
    const small::Matrix inverse = normal.inverse();
    for (std::size_t i = 0; i < count; ++i) {
      pseudoinverse[i] = small::combine(basis[i].data(), inverse.data(), terms);
    }
  }
};

// Fits the offset from the first value, which keeps constants exact, and refines once.
template <typename T>
std::array<T, kTerms> least_squares(const Rule& rule, const T* values, PerSample<T>& residuals) {
  std::array<T, kTerms> series{values[0]};
  for (std::size_t i = 0; i < rule.count; ++i) residuals[i] = values[i] - values[0];
  for (int pass = 0; pass < 2; ++pass) {
    const auto change = small::combine(residuals.data(), rule.pseudoinverse.data(), rule.count);
    for (std::size_t k = 0; k < kTerms; ++k) series[k] += change[k];
    const PerSample<T> fitted = series_at(series.data(), rule.terms, rule.t);
    for (std::size_t i = 0; i < rule.count; ++i) residuals[i] = values[i] - fitted[i];
  }
  return series;
}

// How far rounding of the abscissa may move each value, by the steepest slope nearby.
template <typename T>
PerSample<double> rounding_noise(const Rule& rule, const T* values, const double* rounding) {
  std::array<double, kMaxSamples + 3> slopes{};
  for (std::size_t i = 1; i < rule.count; ++i) {
    slopes[i + 1] = std::abs(values[i] - values[i - 1]) * rule.inverse_gaps[i];
  }
  PerSample<double> noise{};
  for (std::size_t i = 0; i < rule.count; ++i) {
    noise[i] = rounding[i] *
               std::max(std::max(slopes[i], slopes[i + 1]), std::max(slopes[i + 2], slopes[i + 3]));
  }
  return noise;
}

template <typename T>
bool spans_too_much(const T* values, std::size_t count, double floor, double largest) {
  double smallest = largest;
  bool positive = false;
  bool negative = false;
  for (std::size_t i = 0; i < count; ++i) {
    smallest = std::min(smallest, std::max(std::abs(values[i]), floor));
    positive |= std::real(values[i]) > 0.0;
    negative |= std::real(values[i]) < 0.0;
  }
  // A zero lies between the samples. Without a floor, no run around it would be short enough.
  if (positive && negative) smallest = floor > 0.0 ? floor : largest;
  return largest > kMaxRange * smallest + kNegligible;
}

template <typename T>
double misfit_at_probes(const Samples<T>& samples, const T* series, const Rule& rule, Index start) {
  const auto place = [&](Index node) -> std::size_t {
    return std::lower_bound(samples.probes.begin(), samples.probes.end(), node) -
           samples.probes.begin();
  };
  const std::size_t stop = place(start + rule.size);
  const double spacing = 2.0 / static_cast<double>(rule.size);
  PerSample<double> t{};
  PerSample<double> worst{};
  for (std::size_t first = place(start); first < stop; first += kMaxSamples) {
    const std::size_t count = std::min(kMaxSamples, stop - first);
    PAULITRAIN_SIMD_LOOP
    for (std::size_t i = 0; i < count; ++i) {
      t[i] = (static_cast<double>(samples.probes[first + i] - start) + 0.5) * spacing - 1.0;
    }
    const PerSample<T> fitted = series_at(series, rule.terms, t);
    PAULITRAIN_SIMD_LOOP
    for (std::size_t i = 0; i < count; ++i) {
      const double misfit = std::abs(fitted[i] - samples.probe_values[first + i]);
      worst[i] = misfit > worst[i] ? misfit : worst[i];
    }
  }
  return *std::max_element(worst.begin(), worst.end());
}

template <typename T>
void try_run(const Rule& rule, Index start, const Samples<T>& samples, std::size_t first_sample,
             Tolerance tolerance, const Trials<T>& trials, std::size_t run) {
  const T* values = samples.values + first_sample;
  PerSample<T> residuals;
  const std::array<T, kTerms> series = least_squares(rule, values, residuals);
  const PerSample<double> noise = rounding_noise(rule, values, samples.rounding + first_sample);

  double largest = std::max(tolerance.floor, std::numeric_limits<double>::min());
  for (std::size_t i = 0; i < rule.count; ++i) largest = std::max(largest, std::abs(values[i]));
  const double inverse_largest = 1.0 / largest;
  double squares = 0.0;
  double allowed_sum = 0.0;
  double allowed_most = 0.0;
  bool fits = true;
  bool nearly_fits = true;
  for (std::size_t i = 0; i < rule.count; ++i) {
    const double misfit = std::abs(residuals[i]);
    const double scale = std::max(std::abs(values[i]), tolerance.floor);
    const double allowed = tolerance.relative * scale + kMargin * noise[i];
    fits &= misfit <= allowed;
    nearly_fits &= misfit <= allowed + kMaxNoise * scale;
    squares += (misfit * inverse_largest) * (misfit * inverse_largest);
    allowed_sum += tolerance.relative * scale + noise[i];
    allowed_most = std::max(allowed_most, allowed);
  }
  double error = largest * std::sqrt(squares / rule.count);

  if (tolerance.graded && spans_too_much(values, rule.count, tolerance.floor, largest)) {
    fits = nearly_fits = false;
  }
  Verdict failure = Verdict::misfit;
  // A run that is sampled whole has nothing left to probe.
  if ((fits || nearly_fits) && static_cast<Index>(rule.count) < rule.size) {
    const double missed = misfit_at_probes(samples, series.data(), rule, start);
    if (missed > kMargin * allowed_most) {
      fits = false;
      failure = Verdict::missed_probe;
      error = std::max(error, missed);
    }
  }
  nearly_fits &= error < kMaxNoise * largest;

  std::copy(series.begin(), series.end(), trials.coefficients + run * kTerms);
  trials.errors[run] = error;
  trials.tolerances[run] = allowed_sum / rule.count;
  trials.scales[run] = largest;
  trials.verdicts[run] = nearly_fits ? Verdict::maybe_noise : failure;
  if (fits) trials.verdicts[run] = Verdict::fit;
}

}  // namespace

std::vector<std::size_t> sample_bounds(const Runs& runs) {
  std::vector<std::size_t> bounds{0};
  for (const Index size : runs.sizes) bounds.push_back(bounds.back() + sample_count(size));
  return bounds;
}

void sample_nodes(const Runs& runs, Index* nodes) {
  PerSample<Index> offsets{};
  for (std::size_t run = 0; run < runs.sizes.size(); ++run) {
    const Index size = runs.sizes[run];
    if (run == 0 || size != runs.sizes[run - 1]) offsets = sample_offsets(size);
    for (std::size_t i = 0; i < sample_count(size); ++i) *nodes++ = runs.starts[run] + offsets[i];
  }
}

template <typename T>
void try_polynomials(const Runs& runs, const Samples<T>& samples, Tolerance tolerance,
                     const Trials<T>& trials, int threads) {
  const std::vector<std::size_t> bounds = sample_bounds(runs);
  // A few runs hold thousands of probes each, and are worth sharing out too.
  const std::size_t length = std::clamp<std::size_t>(runs.sizes.size() / 2, 1, kRunsPerTask);
  parallel_ranges(runs.sizes.size(), length, threads, [&](std::size_t first, std::size_t stop) {
    vectorized([&] {
      Rule rule;
      for (std::size_t run = first; run < stop; ++run) {
        if (rule.size != runs.sizes[run]) rule.reset(runs.sizes[run]);
        try_run(rule, runs.starts[run], samples, bounds[run], tolerance, trials, run);
      }
    });
  });
}

template void try_polynomials(const Runs&, const Samples<double>&, Tolerance, const Trials<double>&,
                              int);
template void try_polynomials(const Runs&, const Samples<std::complex<double>>&, Tolerance,
                              const Trials<std::complex<double>>&, int);

}  // namespace paulitrain
