// Exposes the Chambers-Dunstan sums of mixture.hpp to fpcore/kernels/cdf.py.
#include <pybind11/stl.h>

#include "bindings/common.hpp"

namespace fpcore::bindings {
namespace {

using OptionalDoubles = std::optional<Doubles>;

// Python holds a cell as a row of this many doubles: its mean, its sd and its moments.
constexpr Size kCellWidth = sizeof(Cell) / sizeof(double);

// With fewer residuals than this, the buckets of EmpiricalCdf can be numbered by an Index.
constexpr Size kResidualLimit = 1 << 26;

// Returns the groups that offsets (groups + 1) define, after checking that they cover the rows.
Groups groups_of(const Offsets& offsets, Size rows) {
  const std::int64_t* first = offsets.data();
  const std::int64_t* end = first + offsets.size();
  require(offsets.size() >= 1 && *first == 0 && end[-1] == rows && std::is_sorted(first, end),
          "offsets must ascend from 0 to the number of rows");
  return {first, offsets.size() - 1};
}

// Returns a checked view of the rows' means, standard deviations and masses, each of shape (rows).
Distributions distributions_of(const Doubles& mean, const Doubles& sd, const OptionalDoubles& mass,
                               const Offsets& offsets) {
  const Size rows = mean.size();
  const double* masses = mass ? vector_of(*mass, rows) : nullptr;
  return {vector_of(mean, rows), vector_of(sd, rows), masses, groups_of(offsets, rows)};
}

// Returns a checked view of the thresholds, which must have as many groups as the rows have.
Thresholds thresholds_of(const Doubles& values, const Offsets& offsets, Groups rows) {
  const Thresholds thresholds{vector_of(values, values.size()), groups_of(offsets, values.size())};
  require(thresholds.groups.count == rows.count, "each group needs its thresholds");
  return thresholds;
}

// Returns S(t) at each threshold by the direct method of vector/cdf.hpp. The errors follow the
// empirical distribution of the ascending residuals if those are given, and are normal otherwise.
Doubles direct_sums(const Doubles& mean, const Doubles& sd, const OptionalDoubles& mass,
                    const Offsets& offsets, const OptionalDoubles& residual_array,
                    const Doubles& threshold_array, const Offsets& threshold_offsets, int threads) {
  const Distributions distributions = distributions_of(mean, sd, mass, offsets);
  const Size count = residual_array ? residual_array->size() : 0;
  const double* residuals = residual_array ? vector_of(*residual_array, count) : nullptr;
  if (residual_array) {
    require(count >= 1 && count < kResidualLimit && std::is_sorted(residuals, residuals + count),
            "the residuals must ascend");
  }
  const Thresholds thresholds =
      thresholds_of(threshold_array, threshold_offsets, distributions.groups);
  Doubles out(threshold_array.size());
  double* sums = out.mutable_data();
  without_gil(threads, [&](const Workers& workers) {
    if (residuals) {
      kernels().empirical_sums(distributions, residuals, count, thresholds, sums, workers);
    } else {
      kernels().normal_sums(distributions, thresholds, sums, workers);
    }
  });
  return out;
}

// Runs step 1 of the moment method of vector/cells.hpp. Returns the cells (cells, kCellWidth), the
// offsets (groups + 1) that divide them into groups, and which rows (rows) are in no cell.
py::tuple gather_cells(const Doubles& mean, const Doubles& sd, const OptionalDoubles& mass,
                       const Offsets& offsets, int threads) {
  const Distributions distributions = distributions_of(mean, sd, mass, offsets);
  Array<bool> ungathered(mean.size());
  bool* flags = ungathered.mutable_data();
  const auto cells_by_group = without_gil(threads, [&](const Workers& workers) {
    return kernels().gather_cells(distributions, flags, workers);
  });

  Offsets cell_offsets(offsets.size());
  std::int64_t* starts = cell_offsets.mutable_data();
  starts[0] = 0;
  for (std::size_t group = 0; group < cells_by_group.size(); ++group) {
    starts[group + 1] = starts[group] + cells_by_group[group].size();
  }
  const Size cell_count = starts[cells_by_group.size()];
  Doubles cells({cell_count, kCellWidth});
  Cell* next = reinterpret_cast<Cell*>(cells.mutable_data());
  for (const auto& group : cells_by_group) {
    next = std::copy(group.begin(), group.end(), next);
  }
  return py::make_tuple(cells, cell_offsets, ungathered);
}

// Runs step 2 of the moment method. Returns the gathered rows' part of S(t) at each threshold.
Doubles cell_sums(const Doubles& cell_array, const Offsets& offsets, const Doubles& threshold_array,
                  const Offsets& threshold_offsets, int threads) {
  require(cell_array.ndim() == 2 && cell_array.shape(1) == kCellWidth, "these are not cells");
  const Cell* cells = reinterpret_cast<const Cell*>(cell_array.data());
  const Groups groups = groups_of(offsets, cell_array.shape(0));
  const Thresholds thresholds = thresholds_of(threshold_array, threshold_offsets, groups);
  Doubles out(threshold_array.size());
  double* sums = out.mutable_data();
  without_gil(threads, [&](const Workers& workers) {
    kernels().cell_sums(cells, groups, thresholds, sums, workers);
  });
  return out;
}

}  // namespace

void bind_mixtures(py::module_& module) {
  module.def("direct_sums", direct_sums);
  module.def("gather_cells", gather_cells);
  module.def("cell_sums", cell_sums);
}

}  // namespace fpcore::bindings
