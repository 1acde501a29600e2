#include <pybind11/stl.h>

#include "bindings/common.hpp"

namespace fpcore::bindings {
namespace {

using Masses = std::optional<Doubles>;

constexpr Size kCellWidth = sizeof(Cell) / sizeof(double);

Groups groups_of(const Offsets& offsets, Size rows) {
  const std::int64_t *first = offsets.data(), *end = first + offsets.size();
  require(offsets.size() >= 1 && *first == 0 && end[-1] == rows && std::is_sorted(first, end),
          "offsets must ascend from 0 to the number of rows");
  return {first, offsets.size() - 1};
}

Laws laws_of(const Doubles& mean, const Doubles& sd, const Masses& mass, const Offsets& offsets) {
  const Size size = mean.size();
  return {vector_of(mean, size), vector_of(sd, size), mass ? vector_of(*mass, size) : nullptr,
          groups_of(offsets, size)};
}

// Runs job(thresholds, out, workers), for as many groups of thresholds as there are of rows.
template <class Job>
Doubles sums_at(Groups rows, const Doubles& at, const Offsets& offsets, int threads, Job job) {
  const Thresholds thresholds{vector_of(at, at.size()), groups_of(offsets, at.size())};
  require(thresholds.groups.count == rows.count, "each group needs its thresholds");
  Doubles out(at.size());
  double* data = out.mutable_data();
  released(threads, [&](const Workers& workers) { job(thresholds, data, workers); });
  return out;
}

Doubles law_sums(const Doubles& mean, const Doubles& sd, const Masses& mass, const Offsets& offsets,
                 const std::optional<Doubles>& residuals, const Doubles& at,
                 const Offsets& at_offsets, int threads) {
  const Laws laws = laws_of(mean, sd, mass, offsets);
  const Size size = residuals ? residuals->size() : 0;
  const double* e = residuals ? vector_of(*residuals, size) : nullptr;
  require(!residuals || (size >= 1 && size < (1 << 26) && std::is_sorted(e, e + size)),
          "the residuals must ascend");
  return sums_at(laws.groups, at, at_offsets, threads, [&](auto&... rest) {
    e ? kernels().empirical_sums(laws, e, size, rest...) : kernels().normal_sums(laws, rest...);
  });
}

py::tuple gather_cells(const Doubles& mean, const Doubles& sd, const Masses& mass,
                       const Offsets& offsets, int threads) {
  const Laws laws = laws_of(mean, sd, mass, offsets);
  Array<bool> loose(mean.size());
  bool* flags = loose.mutable_data();
  const auto groups =
      released(threads, [&](const Workers& w) { return kernels().gather_cells(laws, flags, w); });
  Offsets starts(offsets.size());
  std::int64_t* start = starts.mutable_data();
  start[0] = 0;
  for (std::size_t g = 0; g < groups.size(); ++g) start[g + 1] = start[g] + groups[g].size();
  Doubles cells({Size{start[groups.size()]}, kCellWidth});
  Cell* cell = reinterpret_cast<Cell*>(cells.mutable_data());
  for (const auto& group : groups) cell = std::copy(group.begin(), group.end(), cell);
  return py::make_tuple(cells, starts, loose);
}

Doubles cell_sums(const Doubles& cells, const Offsets& offsets, const Doubles& at,
                  const Offsets& at_offsets, int threads) {
  require(cells.ndim() == 2 && cells.shape(1) == kCellWidth, "these are not cells");
  const Groups groups = groups_of(offsets, cells.shape(0));
  return sums_at(groups, at, at_offsets, threads, [&](auto&... rest) {
    kernels().cell_sums(reinterpret_cast<const Cell*>(cells.data()), groups, rest...);
  });
}

}  // namespace

void bind_mixtures(py::module_& module) {
  module.def("law_sums", law_sums);
  module.def("gather_cells", gather_cells);
  module.def("cell_sums", cell_sums);
}

}  // namespace fpcore::bindings
