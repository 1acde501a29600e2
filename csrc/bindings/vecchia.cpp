// Exposes the kernels of Vecchia's approximation, in vector/vecchia.hpp, to Python.
#include <pybind11/stl.h>

#include <optional>

#include "bindings/common.hpp"

namespace fpcore::bindings {
namespace {

// Returns the data of an array of indices, after checking that they all lie in [low, size).
const Index* checked_indices(const Array<Index>& array, Index low, Size size) {
  const Index* indices = array.data();
  const Index end = static_cast<Index>(size);
  const Size count = array.size();
  int outside = 0;
  for (Size i = 0; i < count; ++i) {
    outside |= (indices[i] < low) | (indices[i] >= end);
  }
  require(outside == 0, "an index is not among the points");
  return indices;
}

// Returns a checked Conditioning, for neighbors (targets, m) that are positions among the sources.
Conditioning conditioning(const Correlation& c, double partial_sill, double nugget,
                          const Doubles& source_array, const Doubles& target_array,
                          const Array<Index>& neighbors) {
  const Points sources = points_of(source_array);
  const Points targets = points_of(target_array, sources.dims);
  require(neighbors.ndim() == 2 && neighbors.shape(0) == targets.size,
          "neighbors must have a row for each target");
  return {c,
          partial_sill,
          nugget,
          sources,
          targets,
          checked_indices(neighbors, kNoNeighbor, sources.size),
          neighbors.shape(1)};
}

// Returns the kriging weights (targets, m) and variances (targets), or None if the covariance
// matrix of some target's neighbours is singular.
py::object conditionals(const Correlation& c, double partial_sill, double nugget,
                        const Doubles& sources, const Doubles& targets,
                        const Array<Index>& neighbors, const std::optional<Doubles>& noise,
                        int threads) {
  Conditioning problem = conditioning(c, partial_sill, nugget, sources, targets, neighbors);
  if (noise) {
    problem.noise = vector_of(*noise, problem.sources.size);
  }
  Doubles weights({problem.targets.size, problem.m});
  Doubles variances(problem.targets.size);
  double* weight_data = weights.mutable_data();
  double* variance_data = variances.mutable_data();
  const bool all_regular = without_gil(threads, [&](const Workers& workers) {
    return kernels().conditionals(problem, weight_data, variance_data, workers);
  });
  if (!all_regular) {
    return py::none();
  }
  return py::make_tuple(weights, variances);
}

// Returns the fields of LikelihoodSums, or None if some matrix is singular.
py::object likelihood(const Correlation& c, double partial_sill, double nugget,
                      const Doubles& sources, const Doubles& targets, const Array<Index>& neighbors,
                      const Doubles& source_columns, const Doubles& target_columns,
                      bool derivatives, int threads) {
  const Conditioning problem = conditioning(c, partial_sill, nugget, sources, targets, neighbors);
  require(source_columns.ndim() == 2 && source_columns.shape(0) == problem.sources.size &&
              target_columns.ndim() == 2 && target_columns.shape(0) == problem.targets.size &&
              source_columns.shape(1) == target_columns.shape(1),
          "columns must have a row for each point");
  if (derivatives) {
    require_derivatives(c);
    require(partial_sill > 0, "derivatives need a positive partial sill");
  }
  const Size q = source_columns.shape(1);
  const LikelihoodSums sums = without_gil(threads, [&](const Workers& workers) {
    return kernels().likelihood(problem, source_columns.data(), target_columns.data(), q,
                                derivatives, workers);
  });
  if (sums.singular) {
    return py::none();
  }
  const Size k = static_cast<Size>(sums.d_logdet.size());
  return py::make_tuple(sums.logdet, Doubles({q, q}, sums.gram.data()),
                        Doubles(k, sums.d_logdet.data()), Doubles({k, q, q}, sums.d_gram.data()),
                        Doubles({k, k}, sums.information.data()));
}

// Adds to each row of values (n, q), in place and in the given order, the weighted sum of its
// neighbours' rows.
void substitute(const Array<Index>& order, const Array<Index>& neighbors, const Doubles& weights,
                py::array_t<double, py::array::c_style> values) {
  const Size n = order.size();
  require(neighbors.ndim() == 2 && neighbors.shape(0) == n && weights.size() == neighbors.size() &&
              values.ndim() == 2 && values.shape(0) == n,
          "each array must have a row for each point");
  const Index* rows = checked_indices(order, 0, n);
  const Index* columns = checked_indices(neighbors, kNoNeighbor, n);
  const Size m = neighbors.shape(1);
  const Size q = values.shape(1);
  double* data = values.mutable_data();
  without_gil(1, [&](const Workers& workers) {
    kernels().substitute(rows, columns, weights.data(), n, m, data, q, workers);
  });
}

}  // namespace

void bind_vecchia(py::module_& module) {
  module.attr("SINGULAR") = kSingular;
  module.def("conditionals", conditionals);
  module.def("likelihood", likelihood);
  module.def("substitute", substitute, py::arg(), py::arg(), py::arg(), py::arg().noconvert());
}

}  // namespace fpcore::bindings
