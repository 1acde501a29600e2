// Exposes the covariance sums, the steps of the grid method and the semivariogram's sums to Python.
#include "bindings/common.hpp"

namespace fpcore::bindings {
namespace {

// Returns the number of groups, after checking that the offsets ascend within `size` sources.
Size count_groups(const Offsets& offsets, Size size) {
  const std::int64_t *first = offsets.data(), *end = first + offsets.size();
  require(offsets.size() >= 1 && *first >= 0 && end[-1] <= size && std::is_sorted(first, end),
          "offsets must ascend within the sources");
  return offsets.size() - 1;
}

// Returns the weighted sums (groups, targets) of each target's correlations with each group's
// sources.
Doubles group_sums(const Correlation& c, const Doubles& source_array, const Doubles& weight_array,
                   const Offsets& offsets, const Doubles& target_array, int threads) {
  const Points sources = points_of(source_array);
  const Points targets = points_of(target_array, sources.dims);
  const double* weights = vector_of(weight_array, sources.size);
  const Size groups = count_groups(offsets, sources.size);
  Doubles out({groups, targets.size});
  double* data = out.mutable_data();
  without_gil(threads, [&](const Workers& workers) {
    kernels().group_sums(c, sources, weights, offsets.data(), groups, targets, data, workers);
  });
  return out;
}

// Returns the quadratic forms w' C w (groups) within each group of sources.
Doubles group_forms(const Correlation& c, const Doubles& source_array, const Doubles& weight_array,
                    const Offsets& offsets, int threads) {
  const Points sources = points_of(source_array);
  const double* weights = vector_of(weight_array, sources.size);
  const Size groups = count_groups(offsets, sources.size);
  Doubles out(groups);
  double* data = out.mutable_data();
  without_gil(threads, [&](const Workers& workers) {
    kernels().group_forms(c, sources, weights, offsets.data(), groups, data, workers);
  });
  return out;
}

// Returns the weighted sums (targets) of the remainder over near sources, or zero for a skipped
// target.
Doubles near_sums(const Correlation& c, double cutoff, const Doubles& polynomial,
                  const Tree& sources, const Doubles& weight_array, const Tree& targets,
                  const Array<bool>& skip_array, int threads) {
  require(sources.dims == targets.dims, "the points differ in dimension");
  Remainder remainder{cutoff, {}};
  std::copy_n(vector_of(polynomial, Remainder::kTerms), Remainder::kTerms, remainder.polynomial);
  const double* weights = vector_of(weight_array, sources.size());
  const bool* skip = vector_of(skip_array, targets.size());
  Doubles out(targets.size());
  double* data = out.mutable_data();
  without_gil(threads, [&](const Workers& workers) {
    kernels().near_sums(c, remainder, sources, weights, targets, skip, data, workers);
  });
  return out;
}

// Returns the sums (bins, Binning::kSums) over the pairs in each bin of distance.
Doubles binned_pairs(const Correlation& metric, const Tree& tree, const Doubles& value_array,
                     const Doubles& weight_array, const Doubles& edges, bool products,
                     int threads) {
  require(edges.size() >= 2, "there must be a bin");
  const double* values = vector_of(value_array, tree.size());
  const double* weights = vector_of(weight_array, tree.size());
  const Binning binning{edges.data(), edges.size() - 1, products};
  Doubles out({binning.bins, Binning::kSums});
  double* data = out.mutable_data();
  without_gil(threads, [&](const Workers& workers) {
    kernels().binned_pairs(metric, tree, values, weights, binning, data, workers);
  });
  return out;
}

// Returns the grid that has the shape of an array of nodes.
Grid grid_of(const py::array& nodes) {
  Grid grid{};
  for (int k = 0; k < nodes.ndim(); ++k) {
    grid.shape[k] = nodes.shape(k);
    require(grid.shape[k] >= Grid::kStencil, "the grid is smaller than the stencil");
  }
  return grid;
}

// Adds the weights (points) to the nodes around the points, in place.
void spread(const Doubles& point_array, const Doubles& weight_array,
            py::array_t<double, py::array::c_style> nodes) {
  const Points points = points_of(point_array, static_cast<int>(nodes.ndim()));
  const double* weights = vector_of(weight_array, points.size);
  const Grid grid = grid_of(nodes);
  double* data = nodes.mutable_data();
  without_gil(
      1, [&](const Workers& workers) { kernels().spread(grid, points, weights, data, workers); });
}

// Returns the values (points) that are interpolated from the nodes.
Doubles interpolate(const Doubles& point_array, const Doubles& nodes, int threads) {
  const Points points = points_of(point_array, static_cast<int>(nodes.ndim()));
  const Grid grid = grid_of(nodes);
  Doubles out(points.size);
  double* data = out.mutable_data();
  without_gil(threads, [&](const Workers& workers) {
    kernels().interpolate(grid, points, nodes.data(), data, workers);
  });
  return out;
}

}  // namespace

void bind_sums(py::module_& module) {
  module.attr("STENCIL") = Grid::kStencil;
  module.attr("REMAINDER_TERMS") = Remainder::kTerms;
  module.def("group_sums", group_sums);
  module.def("group_forms", group_forms);
  module.def("near_sums", near_sums);
  module.def("binned_pairs", binned_pairs);
  module.def("spread", spread, py::arg(), py::arg(), py::arg().noconvert());
  module.def("interpolate", interpolate);
}

}  // namespace fpcore::bindings
