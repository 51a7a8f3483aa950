#include <algorithm>
#include <functional>
#include <numeric>

#include "bindings/bindings.h"
#include "bindings/cores.h"
#include "bindings/pieces.h"
#include "bindings/segments.h"
#include "runtime/parallel.h"
#include "train/contraction.h"
#include "train/pauli_expectation.h"
#include "train/piecewise.h"
#include "train/rounding.h"
#include "train/sketched_product.h"

namespace paulitrain {
namespace {

template <typename T>
Train<T> to_train(const Cores& cores, bool open_left = false) {
  Train<T> train;
  for (const py::array& item : cores) train.cores.push_back(to_core<T>(item));
  require(
      !cores.empty() && train.cores.back().right == 1 && (open_left || train.cores[0].left == 1),
      "outer bonds must be 1");
  for (std::size_t site = 1; site < cores.size(); ++site) {
    require(train.cores[site - 1].right == train.cores[site].left, "bonds differ");
  }
  return train;
}

template <typename T>
py::tuple to_python(const Train<T>& train, double error = 0.0) {
  py::list cores;
  for (const Core<T>& core : train.cores) cores.append(to_array(core));
  return py::make_tuple(cores, train.exponent, error);
}

template <typename T>
py::object result_to_python(const Train<T>& train) {
  return to_python(train);
}

template <typename T>
py::object result_to_python(const std::optional<SketchedProduct<T>>& product) {
  if (!product) return py::none();
  return to_python(product->train, product->error);
}

// Calls function(train), which returns an error, at the dtype that the cores need.
template <typename Function>
py::tuple transform(const Cores& cores, const Function& function) {
  const auto run = [&](auto train) {
    const double error = without_gil([&] { return function(train); });
    return to_python(train, error);
  };
  return any_complex(cores) ? run(to_train<Complex>(cores)) : run(to_train<double>(cores));
}

// Calls function(a, b), which returns a train. An inner product pairs like with like.
template <typename Function>
py::object combine(const Cores& a, const Cores& b, bool inner, const Function& function) {
  const auto run = [&](auto first, auto second) {
    require(a.size() == b.size(), "trains differ in length");
    for (std::size_t site = 0; site < a.size(); ++site) {
      const auto& one = first.cores[site];
      const auto& other = second.cores[site];
      require(inner ? one.middle() == other.middle() : one.columns == other.rows, "sites differ");
    }
    return result_to_python(
        without_gil([&] { return function(std::move(first), std::move(second)); }));
  };
  if (any_complex(a) || any_complex(b)) {
    return run(to_train<Complex>(a, inner), to_train<Complex>(b, inner));
  }
  return run(to_train<double>(a, inner), to_train<double>(b, inner));
}

template <typename T>
py::tuple factor(const Array<T>& tensor, const std::vector<std::size_t>& sides, Limits limits) {
  require(!sides.empty() && tensor.size() > 0 &&
              static_cast<std::size_t>(tensor.size()) ==
                  std::accumulate(sides.begin(), sides.end(), std::size_t{1}, std::multiplies<>()),
          "sides do not fit the tensor");
  Train<T> train;
  const double error =
      without_gil([&] { return factor_dense(tensor.data(), sides, limits, train); });
  return to_python(train, error);
}

Complex train_expectation(const std::vector<SegmentArgument>& segments, const Cores& cores,
                          int threads) {
  const auto views = view_segments(segments, static_cast<int>(cores.size()));
  const auto run = [&](const auto& state) {
    for (const auto& core : state.cores) require(core.middle() == 2, "need a state of qubits");
    return without_gil([&] { return pauli_expectation(views, state, threads); });
  };
  return any_complex(cores) ? run(to_train<Complex>(cores)) : run(to_train<double>(cores));
}

py::list factor_each(const std::vector<PiecesArgument>& functions, double tol, int threads) {
  std::vector<Pieces> views;
  for (const PiecesArgument& function : functions) {
    views.push_back(view_of(function));
    require(views.back().terms == kTerms, "need all terms");
  }
  std::vector<Train<double>> trains(views.size());
  std::vector<double> errors(views.size());
  without_gil([&] {
    parallel_for(views.size(), threads, [&](std::size_t i, int /*worker*/) {
      errors[i] = factor_piecewise(views[i], tol, trains[i]);
    });
  });
  py::list result;
  for (std::size_t i = 0; i < trains.size(); ++i) result.append(to_python(trains[i], errors[i]));
  return result;
}

template <typename T>
py::array entries(const Cores& cores, const Array<std::uint8_t>& digits, int threads) {
  Train<T> train = to_train<T>(cores);
  require(digits.ndim() == 2 && static_cast<std::size_t>(digits.shape(1)) == cores.size(),
          "need one digit per site");
  std::uint8_t all_bits = 0;
  for (const std::uint8_t digit : span_of(digits)) all_bits |= digit;
  require(all_bits < 2, "need bits");
  for (const Core<T>& core : train.cores) require(core.middle() == 2, "need a state");
  py::array_t<T> out(digits.shape(0));
  T* data = out.mutable_data();
  without_gil([&] { evaluate(std::move(train), digits.data(), digits.shape(0), data, threads); });
  return out;
}

template <typename T>
py::tuple singular(const Array<T>& matrix) {
  require(matrix.ndim() == 2 && matrix.size() > 0, "need a matrix");
  const py::ssize_t rank = std::min(matrix.shape(0), matrix.shape(1));
  py::array_t<T> vectors({matrix.shape(0), rank});
  py::array_t<double> values(rank);
  T* basis = vectors.mutable_data();
  double* sizes = values.mutable_data();
  without_gil(
      [&] { left_singular(matrix.shape(0), matrix.shape(1), matrix.data(), sizes, basis); });
  return py::make_tuple(vectors, values);
}

}  // namespace

void bind_train(py::module_& module) {
  module.def("train_expectation", train_expectation);
  module.def("factor_piecewise", factor_each);
  module.def("left_singular", [](const py::array& matrix) {
    return any_complex({matrix}) ? singular<Complex>(matrix) : singular<double>(matrix);
  });
  module.def("balance", [](const Cores& cores) {
    return transform(cores, [](auto& train) {
      balance(train);
      return 0.0;
    });
  });
  module.def("orthogonality_centre", [](const Cores& cores) {
    return transform(cores, [](auto& train) {
      orthogonalize(train, true);
      return 0.0;
    });
  });
  module.def("orthogonalize", [](const Cores& cores) {
    return transform(cores, [](auto& train) {
      orthogonalize(train);
      return 0.0;
    });
  });
  module.def("compress", [](const Cores& cores, double tol, std::size_t max_bond) {
    return transform(cores, [&](auto& train) { return compress(train, {tol, max_bond}); });
  });
  module.def("multiply", [](const Cores& a, const Cores& b) {
    return combine(a, b, false,
                   [](auto x, auto y) { return multiply(std::move(x), std::move(y)); });
  });
  module.def("multiply_truncated",
             [](const Cores& a, const Cores& b, double tol, std::size_t max_bond) {
               return combine(a, b, false, [&](auto x, auto y) {
                 return multiply_truncated(std::move(x), std::move(y), {tol, max_bond});
               });
             });
  module.def("multiply_sketched", [](const Cores& a, const Cores& b, double tol,
                                     std::size_t max_bond, std::size_t sketch_size) {
    require(sketch_size >= 2, "need a larger sketch");
    return combine(a, b, false, [&](auto x, auto y) {
      return multiply_sketched(std::move(x), std::move(y), {tol, max_bond}, sketch_size);
    });
  });
  module.def("overlaps", [](const Cores& a, const Cores& b) {
    return combine(a, b, true, [](auto x, auto y) { return overlaps(std::move(x), std::move(y)); });
  });
  module.def("factor_dense", [](const py::array& tensor, const std::vector<std::size_t>& sides,
                                double tol, std::size_t max_bond) {
    return any_complex({tensor}) ? factor<Complex>(tensor, sides, {tol, max_bond})
                                 : factor<double>(tensor, sides, {tol, max_bond});
  });
  module.def("evaluate", [](const Cores& cores, const Array<std::uint8_t>& digits, int threads) {
    return any_complex(cores) ? entries<Complex>(cores, digits, threads)
                              : entries<double>(cores, digits, threads);
  });
}

}  // namespace paulitrain
