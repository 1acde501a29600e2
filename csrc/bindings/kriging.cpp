// Exposes the kriging of many targets, in vector/global_kriging.hpp and vector/local_kriging.hpp,
// to Python.
#include <pybind11/stl.h>

#include <optional>

#include "bindings/common.hpp"

namespace fpcore::bindings {
namespace {

// Returns the number of columns of a matrix, after checking its number of rows.
Size column_count(const Doubles& matrix, Size rows) {
  require(matrix.ndim() == 2 && matrix.shape(0) == rows,
          "a matrix must have a row for each observation");
  return matrix.shape(1);
}

// Returns the values (targets, q) and variances (targets) that krige(out, workers) sets.
template <class Krige>
py::tuple kriged(Size targets, Size q, int threads, Krige krige) {
  Doubles values({targets, q});
  Doubles variances(targets);
  const Kriged out{values.mutable_data(), variances.mutable_data(), q};
  without_gil(threads, [&](const Workers& workers) { krige(out, workers); });
  return py::make_tuple(values, variances);
}

// Kriges the targets from all observations. GlobalKriging describes the arguments.
py::tuple krige_globally(const Correlation& c, double partial_sill, double nugget,
                         const Doubles& observed_array, const Doubles& precision,
                         const Doubles& weights, const Doubles& sensitivities, double negligible,
                         double tolerance, const Doubles& target_array, int threads) {
  const Points observed = finite(points_of(observed_array));
  const Points targets = finite(points_of(target_array, observed.dims));
  const Size n = observed.size;
  require(column_count(precision, n) == n, "the precision matrix must be square");
  require(c.taper_radius == 0, "a tapered correlation is not smooth");
  const GlobalKriging problem{c,
                              partial_sill,
                              nugget,
                              observed,
                              precision.data(),
                              weights.data(),
                              vector_of(sensitivities, n),
                              negligible,
                              tolerance};
  return kriged(targets.size, column_count(weights, n), threads,
                [&](Kriged out, const Workers& workers) {
                  kernels().krige_globally(problem, targets, out, workers);
                });
}

// Returns the coordinates in which some points' neighbours are found.
Points searched(const Doubles& array, Points points) {
  const Points found = points_of(array, points.dims);
  require(found.size == points.size, "the searched points differ in number");
  const auto is_moderate = [](double x) { return std::abs(x) <= 1e150; };
  require(std::all_of(found[0], found[found.size], is_moderate), "points must be finite");
  return found;
}

// Kriges the targets from their nearest observations. LocalKriging describes the arguments.
py::tuple krige_locally(const Correlation& c, double partial_sill, double nugget,
                        const Doubles& observed_array, const Doubles& target_array,
                        const Doubles& searched_observed, const Tree& tree,
                        const Doubles& searched_targets, Size m, const Doubles& columns,
                        const std::optional<Doubles>& noise, int threads) {
  const Points observed = points_of(observed_array);
  const Points targets = points_of(target_array, observed.dims);
  require(m >= 1 && m <= observed.size, "the neighbours must number from 1 to the observations");
  require(tree.size() == observed.size && tree.dims == observed.dims,
          "the tree is of other points");
  const LocalKriging problem{c,
                             partial_sill,
                             nugget,
                             observed,
                             targets,
                             searched(searched_observed, observed),
                             tree,
                             searched(searched_targets, targets),
                             m,
                             columns.data(),
                             noise ? vector_of(*noise, observed.size) : nullptr};
  return kriged(
      targets.size, column_count(columns, observed.size), threads,
      [&](Kriged out, const Workers& workers) { kernels().krige_locally(problem, out, workers); });
}

}  // namespace

void bind_kriging(py::module_& module) {
  module.def("krige_globally", krige_globally);
  module.def("krige_locally", krige_locally);
}

}  // namespace fpcore::bindings
