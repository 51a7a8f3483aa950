#include "bindings/bindings.h"
#include "bindings/cores.h"
#include "train/environment.h"

namespace paulitrain {
namespace {

// The last three axes of an array.
template <typename T>
Tensor<T> view_tensor(const Array<T>& array, py::ssize_t axes = 3) {
  require(array.ndim() == axes && array.size() > 0, "an array has the wrong axes, or is empty");
  const auto side = [&](py::ssize_t i) { return static_cast<std::size_t>(array.shape(axes - i)); };
  return {array.data(), side(3), side(2), side(1)};
}

template <typename T>
bool fits(Tensor<T> left, const Core<T>& op, Tensor<T> ket) {
  return left.middle == op.left && left.right == ket.left && ket.middle == op.columns;
}

template <typename T>
py::array extend_past(const Array<T>& before, const Array<T>& bras, const Array<T>& weights,
                      const Array<T>& kets) {
  const Tensor<T> left = view_tensor(before);
  const Tensor<T> bra = view_tensor(bras);
  const Tensor<T> ket = view_tensor(kets);
  const Core<T> op = to_core(weights);
  require(fits(left, op, ket) && bra.left == left.left && bra.middle == op.rows, "bonds differ");
  Array<T> out({bra.right, op.right, ket.right});
  T* data = out.mutable_data();
  without_gil([&] { extend(left, bra, op, ket, data); });
  return out;
}

template <typename T>
py::array apply_between(const Array<T>& before, const Array<T>& weights, const Array<T>& after,
                        const Array<T>& block) {
  const Tensor<T> left = view_tensor(before);
  const Tensor<T> right = view_tensor(after);
  const Tensor<T> kets = view_tensor(block, 4);
  const Core<T> op = to_core(weights);
  require(fits(left, op, kets) && right.middle == op.right && right.right == kets.right,
          "bonds differ");
  const auto count = static_cast<std::size_t>(block.shape(0));
  Array<T> out({count, left.left, op.rows, right.left});
  T* data = out.mutable_data();
  without_gil([&] { apply_on_site(left, op, right, kets, count, data); });
  return out;
}

py::array pair(const Array<double>& before, const Array<double>& one, const Array<double>& two,
               const Array<double>& after) {
  const auto left = view_tensor(before);
  const auto first = to_core(one);
  const auto second = to_core(two);
  const auto right = view_tensor(after);
  require(left.left == left.right && right.left == right.right && first.rows == first.columns &&
              second.rows == second.columns && left.middle == first.left &&
              first.right == second.left && second.right == right.middle,
          "bonds differ");
  return to_array(without_gil([&] { return pair_matrix(left, first, second, right); }));
}

}  // namespace

void bind_sweeps(py::module_& module) {
  using Any = const py::array&;
  module.def("extend_environment", [](Any a, Any b, Any c, Any d) {
    return any_complex({a, b, c, d}) ? extend_past<Complex>(a, b, c, d)
                                     : extend_past<double>(a, b, c, d);
  });
  module.def("apply_on_site", [](Any a, Any b, Any c, Any d) {
    return any_complex({a, b, c, d}) ? apply_between<Complex>(a, b, c, d)
                                     : apply_between<double>(a, b, c, d);
  });
  module.def("pair_matrix", pair);
}

}  // namespace paulitrain
