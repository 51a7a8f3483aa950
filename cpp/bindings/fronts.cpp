#include "elements/fronts.h"

#include <algorithm>
#include <optional>

#include "bindings/bindings.h"
#include "runtime/lapack.h"

namespace paulitrain {
namespace {

// Fronts, with the arrays that they view.
template <typename T>
class OwningFronts {
 public:
  using Arrays = std::tuple<Array<std::int64_t>, Array<T>, std::optional<Array<T>>>;

  // The two halves, and then the top.
  OwningFronts(std::array<std::vector<Arrays>, 3> arrays, std::size_t size)
      : arrays_(std::move(arrays)),
        size_(size),
        factors_{{views_of(arrays_[0]), views_of(arrays_[1])}, views_of(arrays_[2])} {}

  [[nodiscard]] py::array solve(const Array<T>& loads, int threads) const {
    require(loads.ndim() == 2 && static_cast<std::size_t>(loads.shape(1)) == size_, "need rows");
    py::array_t<T> vectors(shape_of(loads), loads.data());
    T* out = vectors.mutable_data();
    const auto rows = static_cast<std::size_t>(loads.shape(0));
    without_gil([&] { solve_fronts<T>(factors_, rows, size_, out, threads); });
    return vectors;
  }

 private:
  [[nodiscard]] std::vector<Front<T>> views_of(const std::vector<Arrays>& arrays) const {
    const auto is_inside = [&](std::int64_t i) { return static_cast<std::size_t>(i) < size_; };
    std::vector<Front<T>> fronts;
    for (const auto& [unknowns, down, up] : arrays) {
      require(std::ranges::all_of(span_of(unknowns), is_inside), "an unknown is out of range");
      require(
          down.ndim() == 2 && down.shape(1) == unknowns.size() && down.shape(0) <= down.shape(1),
          "a front does not match its unknowns");
      require(!up || shape_of(*up) == shape_of(down), "a front's matrices differ in shape");
      fronts.push_back({span_of(unknowns), static_cast<std::size_t>(down.shape(0)), down.data(),
                        up ? up->data() : nullptr});
    }
    return fronts;
  }

  std::array<std::vector<Arrays>, 3> arrays_;
  std::size_t size_;
  Factors<T> factors_;
};

template <typename T>
void bind_fronts_of(py::module_& module, const char* name) {
  py::class_<OwningFronts<T>>(module, name, py::module_local())
      .def(py::init<std::array<std::vector<typename OwningFronts<T>::Arrays>, 3>, std::size_t>())
      .def("solve", &OwningFronts<T>::solve);
}

}  // namespace

void bind_fronts(py::module_& module) {
  bind_fronts_of<double>(module, "RealFronts");
  bind_fronts_of<Complex>(module, "ComplexFronts");
}

}  // namespace paulitrain
