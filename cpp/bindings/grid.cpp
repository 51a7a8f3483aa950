#include "bindings/bindings.h"
#include "bindings/pieces.h"
#include "grid/fitting.h"
#include "grid/positions.h"

namespace paulitrain {
namespace {

// The fields of UniformPoints.
using PointsArgument = std::tuple<double, double, double, double, double, Index>;

UniformPoints points_of(const PointsArgument& fields) {
  const auto& [a, b, h, left, right, size] = fields;
  require(size > 0, "need a point");
  return {a, b, h, left, right, size};
}

py::array node_positions(const PointsArgument& points, const Array<Index>& indices) {
  py::array_t<double> x(shape_of(indices));
  double* out = x.mutable_data();
  without_gil([&] { positions(points_of(points), span_of(indices), out); });
  return x;
}

py::array range_positions(const PointsArgument& points, Index start, Index step,
                          std::size_t count) {
  py::array_t<double> x(static_cast<py::ssize_t>(count));
  double* out = x.mutable_data();
  without_gil([&] { positions(points_of(points), start, step, {out, count}); });
  return x;
}

py::tuple neighbours(const PointsArgument& points, const Array<double>& x) {
  py::array_t<Index> nodes(2 * x.size());
  py::array_t<double> weights(2 * x.size());
  Index* nodes_out = nodes.mutable_data();
  double* weights_out = weights.mutable_data();
  without_gil(
      [&] { interpolation_weights(points_of(points), span_of(x), nodes_out, weights_out); });
  return py::make_tuple(nodes, weights);
}

py::array values_at(const PiecesArgument& function, const Array<Index>& nodes, int threads) {
  const Pieces pieces = view_of(function);
  for (const Index node : span_of(nodes)) require(node >= 0 && node < pieces.size, "no such node");
  py::array_t<double> values(shape_of(nodes));
  double* out = values.mutable_data();
  without_gil([&] { evaluate_pieces(pieces, span_of(nodes), out, threads); });
  return values;
}

py::array subdivided(const PiecesArgument& function, const Array<Index>& starts) {
  const Pieces pieces = view_of(function);
  require(pieces.terms == kTerms, "need all terms");
  check_starts(span_of(starts), pieces.size);
  py::array_t<double> coefficients({static_cast<std::size_t>(starts.size()), kTerms});
  double* out = coefficients.mutable_data();
  without_gil([&] { subdivide(pieces, span_of(starts), out); });
  return coefficients;
}

Runs runs_of(const Array<Index>& starts, const Array<Index>& sizes) {
  require(starts.size() == sizes.size(), "need a size for each start");
  for (const Index size : span_of(sizes)) require(size > 0, "a run is empty");
  return {span_of(starts), span_of(sizes)};
}

py::array nodes_to_sample(const Array<Index>& starts, const Array<Index>& sizes) {
  const Runs runs = runs_of(starts, sizes);
  py::array_t<Index> nodes(sample_bounds(runs).back());
  Index* out = nodes.mutable_data();
  without_gil([&] { sample_nodes(runs, out); });
  return nodes;
}

template <typename T>
py::tuple trials_of(const Runs& runs, const Array<T>& values, const Array<double>& rounding,
                    const Array<Index>& probes, const Array<T>& probe_values, Tolerance tolerance,
                    int threads) {
  require(static_cast<std::size_t>(values.size()) == sample_bounds(runs).back() &&
              rounding.size() == values.size() && probe_values.size() == probes.size(),
          "need a value for each node");
  const std::size_t count = runs.sizes.size();
  py::array_t<T> coefficients({count, kTerms});
  py::array_t<double> errors(count);
  py::array_t<double> tolerances(count);
  py::array_t<double> scales(count);
  py::array_t<std::uint8_t> verdicts(count);
  const Samples<T> samples{values.data(), rounding.data(), span_of(probes), probe_values.data()};
  const Trials<T> trials{coefficients.mutable_data(), errors.mutable_data(),
                         tolerances.mutable_data(), scales.mutable_data(),
                         reinterpret_cast<Verdict*>(verdicts.mutable_data())};
  without_gil([&] { try_polynomials(runs, samples, tolerance, trials, threads); });
  return py::make_tuple(coefficients, errors, tolerances, scales, verdicts);
}

py::tuple try_runs(const Array<Index>& starts, const Array<Index>& sizes, const py::array& values,
                   const Array<double>& rounding, const Array<Index>& probes,
                   const py::array& probe_values, double relative, double floor, bool graded,
                   int threads) {
  const Runs runs = runs_of(starts, sizes);
  const Tolerance tolerance{relative, floor, graded};
  if (values.dtype().kind() == 'c' || probe_values.dtype().kind() == 'c') {
    return trials_of<std::complex<double>>(runs, values, rounding, probes, probe_values, tolerance,
                                           threads);
  }
  return trials_of<double>(runs, values, rounding, probes, probe_values, tolerance, threads);
}

}  // namespace

void bind_grid(py::module_& module) {
  module.attr("terms") = kTerms;
  module.def("positions", node_positions);
  module.def("range_positions", range_positions);
  module.def("interpolation_weights", neighbours);
  module.def("evaluate_pieces", values_at);
  module.def("subdivide", subdivided);
  module.def("sample_nodes", nodes_to_sample);
  module.def("try_polynomials", try_runs);
}

}  // namespace paulitrain
