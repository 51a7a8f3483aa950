#include <memory>

#include "bindings/bindings.h"
#include "bindings/pieces.h"
#include "elements/counting.h"
#include "elements/inverse_iteration.h"
#include "elements/shifted_system.h"
#include "elements/space.h"

namespace paulitrain {
namespace {

// Python's Ends: left, right, coupling and periodic.
using EndsArgument = std::tuple<double, double, double, bool>;

Ends ends_of(const EndsArgument& ends) {
  return {std::get<0>(ends), std::get<1>(ends), std::get<2>(ends), std::get<3>(ends)};
}

// Checks that the last axis fits the pencil, and returns the number of vectors.
std::size_t vector_count(const Pencil& pencil, const Array<double>& vectors) {
  require(vectors.ndim() > 0 &&
              static_cast<std::size_t>(vectors.shape(vectors.ndim() - 1)) == pencil.dimension(),
          "vectors do not fit the pencil");
  return vectors.size() / pencil.dimension();
}

Pencil make_nodal(const Array<double>& inverse_p, const Array<double>& q, const Array<double>& w,
                  double h, const EndsArgument& ends) {
  require(q.size() > 1 && inverse_p.size() == q.size() && w.size() == q.size(), "sizes differ");
  return without_gil([&] {
    return nodal_pencil(inverse_p.data(), q.data(), w.data(), q.size(), h, ends_of(ends));
  });
}

py::array brackets_of(const Pencil& pencil, std::size_t first, std::size_t count, double of_value,
                      double of_gap, const Array<double>& guesses, int threads) {
  require(count > 0 && of_value > 0.0, "need a count and a precision");
  const std::vector<Bracket> brackets = without_gil([&] {
    return bracket_eigenvalues(pencil, first, count, {of_value, of_gap}, span_of(guesses), threads);
  });
  return py::array_t<double>({count, std::size_t{2}}, &brackets[0].low);
}

py::array eigenvectors(const Pencil& pencil, const Array<double>& values, std::uint64_t seed,
                       int threads) {
  require(threads > 0, "need a thread");
  py::array_t<double> vectors({static_cast<std::size_t>(values.size()), pencil.dimension()});
  double* out = vectors.mutable_data();
  without_gil([&] { inverse_iteration(pencil, span_of(values), seed, out, threads); });
  return vectors;
}

py::array applied(const Pencil& pencil, double stiffness_factor, double mass_factor,
                  const Array<double>& vectors) {
  const std::size_t size = vector_count(pencil, vectors) * pencil.dimension();
  py::array_t<double> products(shape_of(vectors));
  double* out = products.mutable_data();
  without_gil([&] {
    for (std::size_t at = 0; at < size; at += pencil.dimension()) {
      pencil.apply(stiffness_factor, mass_factor, vectors.data() + at, out + at);
    }
  });
  return products;
}

py::array solved(const Pencil& pencil, double shift, const Array<double>& load) {
  require(vector_count(pencil, load) == 1, "need one load");
  py::array_t<double> vector(load.size(), load.data());
  double* out = vector.mutable_data();
  without_gil([&] {
    ShiftedSystem system(pencil);
    require(system.factor(shift), "the shift is an eigenvalue");
    system.solve(out);
  });
  return vector;
}

// A Space, with the arrays that it views.
struct OwningSpace {
  std::array<PiecesArgument, 3> arrays;
  Space space;
};

OwningSpace make_space(const std::array<PiecesArgument, 3>& functions, double h,
                       const EndsArgument& ends, const Array<Index>& starts,
                       const Array<Index>& degrees, const OwningSpace* coarser, int threads) {
  const Coefficients coefficients{view_of(functions[0]), view_of(functions[1]),
                                  view_of(functions[2]), h};
  const Index size = coefficients.q.size;
  check_starts(span_of(starts), size);
  require(degrees.size() == starts.size() && span_of(starts).back() == size - 1, "not a mesh");
  Mesh mesh{{starts.data(), starts.data() + starts.size()},
            {degrees.data(), degrees.data() + degrees.size()}};
  mesh.starts.push_back(size);
  for (std::size_t e = 0; e < mesh.degrees.size(); ++e) {
    const Index most = std::min<Index>(kMaxDegree, mesh.starts[e + 1] - mesh.starts[e]);
    require(mesh.degrees[e] >= 1 && mesh.degrees[e] <= most, "a degree is out of range");
  }
  const Space* old = coarser != nullptr ? &coarser->space : nullptr;
  return {functions, without_gil([&] {
            return Space(coefficients, ends_of(ends), std::move(mesh), old, threads);
          })};
}

py::array summaries(const OwningSpace& self) {
  constexpr std::size_t kFields = sizeof(ElementSummary) / sizeof(double);
  return py::array_t<double>({self.space.size(), kFields}, &self.space.summaries()[0].mass);
}

py::array load_vector(const OwningSpace& self, const PiecesArgument& density, int threads) {
  const Pieces pieces = view_of(density);
  py::array_t<double> vector(self.space.pencil().dimension());
  double* out = vector.mutable_data();
  without_gil([&] { self.space.load(pieces, out, threads); });
  return vector;
}

py::array integrals(const OwningSpace& self, const Array<double>& vectors,
                    const Array<double>& values, bool smooth_flux, int threads) {
  const std::size_t count = vector_count(self.space.pencil(), vectors);
  require(count == static_cast<std::size_t>(values.size()), "need a value for each vector");
  py::array_t<double> result({std::size_t{kIntegralCount}, count, self.space.size()});
  double* out = result.mutable_data();
  without_gil(
      [&] { self.space.integrate(vectors.data(), span_of(values), smooth_flux, out, threads); });
  return result;
}

template <Quantity kQuantity>
py::array expanded(const OwningSpace& self, const Array<double>& vectors, int threads) {
  const std::size_t count = vector_count(self.space.pencil(), vectors);
  py::array_t<double> series({count, self.space.size(), kTerms});
  double* out = series.mutable_data();
  without_gil([&] { self.space.expand(kQuantity, vectors.data(), count, out, threads); });
  return series;
}

}  // namespace

void bind_elements(py::module_& module) {
  module.attr("symbol_at_four_nodes") = kSymbolAtFourNodes;
  py::class_<Pencil>(module, "Pencil", py::module_local())
      .def(py::init(&make_nodal))
      .def_readonly("unit", &Pencil::unit)
      .def("brackets", brackets_of)
      .def("eigenvectors", eigenvectors)
      .def("apply", applied)
      .def("solve", solved);
  py::class_<OwningSpace>(module, "Space", py::module_local())
      .def(py::init(&make_space))
      .def_property_readonly(
          "pencil", [](const OwningSpace& self) -> const Pencil& { return self.space.pencil(); })
      .def("summaries", summaries)
      .def("load", load_vector)
      .def("integrals", integrals)
      .def("values", expanded<Quantity::value>)
      .def("derivatives", expanded<Quantity::derivative>)
      .def("fluxes", expanded<Quantity::flux>);
}

}  // namespace paulitrain
