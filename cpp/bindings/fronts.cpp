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

  OwningFronts(std::vector<Arrays> arrays, std::size_t size)
      : arrays_(std::move(arrays)), size_(size) {
    const auto is_inside = [&](std::int64_t i) { return static_cast<std::size_t>(i) < size; };
    for (const auto& [unknowns, down, up] : arrays_) {
      require(std::ranges::all_of(span_of(unknowns), is_inside), "an unknown is out of range");
      require(
          down.ndim() == 2 && down.shape(1) == unknowns.size() && down.shape(0) <= down.shape(1),
          "a front does not match its unknowns");
      require(!up || shape_of(*up) == shape_of(down), "a front's matrices differ in shape");
      fronts_.push_back({span_of(unknowns), static_cast<std::size_t>(down.shape(0)), down.data(),
                         up ? up->data() : nullptr});
    }
  }

  [[nodiscard]] py::array solve(const Array<T>& loads) const {
    require(loads.ndim() == 2 && static_cast<std::size_t>(loads.shape(1)) == size_, "need rows");
    py::array_t<T> vectors(shape_of(loads), loads.data());
    T* out = vectors.mutable_data();
    const auto rows = static_cast<std::size_t>(loads.shape(0));
    without_gil([&] { solve_fronts<T>(fronts_, rows, size_, out); });
    return vectors;
  }

 private:
  std::vector<Arrays> arrays_;
  std::size_t size_;
  std::vector<Front<T>> fronts_;
};

template <typename T>
void bind_fronts_of(py::module_& module, const char* name) {
  py::class_<OwningFronts<T>>(module, name, py::module_local())
      .def(py::init<std::vector<typename OwningFronts<T>::Arrays>, std::size_t>())
      .def("solve", &OwningFronts<T>::solve);
}

}  // namespace

void bind_fronts(py::module_& module) {
  bind_fronts_of<double>(module, "RealFronts");
  bind_fronts_of<Complex>(module, "ComplexFronts");
}

}  // namespace paulitrain
