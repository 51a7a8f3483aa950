#include "bindings/bindings.h"
#include "sturm/inertia.h"

namespace paulitrain {
namespace {

py::array count(const Array<double>& rows, bool periodic, const Array<double>& shifts,
                int threads) {
  require(rows.ndim() == 2 && static_cast<std::size_t>(rows.shape(1)) >= CellTable::kHead,
          "not a table of cells");
  const CellTable table{rows.data(), static_cast<std::size_t>(rows.shape(0)),
                        (rows.shape(1) - CellTable::kHead) / CellTable::kPerMode, periodic};
  py::array_t<std::int64_t> counts(shifts.size());
  std::int64_t* out = counts.mutable_data();
  without_gil([&] { count_below(table, shifts.data(), shifts.size(), out, threads); });
  return counts;
}

}  // namespace

void bind_sturm(py::module_& module) { module.def("count_below", count); }

}  // namespace paulitrain
