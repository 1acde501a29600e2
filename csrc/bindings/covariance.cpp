// Exposes correlation functions, and their dense and tapered matrices, to Python.
#include <pybind11/stl.h>

#include <numeric>

#include "bindings/common.hpp"

namespace fpcore::bindings {
namespace {

// Returns a checked Correlation. correlation.hpp describes the fields.
Correlation make_correlation(Family family, double scale, double horizon, double radius,
                             double taper_radius, int taper_order, bool anisotropic, double twist,
                             const Doubles& tables) {
  const Size count = tables.size() / kTableSize;
  require(tables.size() == count * kTableSize && count <= 3, "tables have the wrong size");
  require(family != Family::kTable || count >= 1, "the family needs a table");
  require(horizon > 0 && horizon <= kMaxHorizon, "the horizon is out of range");
  return {
      family,      scale,        horizon,
      radius,      taper_radius, taper_order,
      anisotropic, twist,        std::vector<double>(tables.data(), tables.data() + tables.size())};
}

// Returns the correlations (rows, columns) between two sets of points.
Doubles matrix(const Correlation& c, const Doubles& rows, const Doubles& columns, int threads) {
  const Points a = points_of(rows);
  const Points b = points_of(columns, a.dims);
  Doubles out({a.size, b.size});
  double* data = out.mutable_data();
  without_gil(threads, [&](const Workers& workers) { kernels().matrix(c, a, b, data, workers); });
  return out;
}

// Returns the correlation matrices (sets, n, n) of several sets of n points. Only their upper
// triangles are defined.
Doubles upper_matrices(const Correlation& c, const std::vector<Doubles>& layouts) {
  std::vector<Points> point_sets;
  for (const Doubles& points : layouts) {
    point_sets.push_back(points_of(points));
  }
  const Size count = point_sets.size();
  const Size n = count ? point_sets[0].size : 0;
  for (const Points& a : point_sets) {
    require(a.size == n, "the layouts must be of one size");
  }
  Doubles out({count, n, n});
  double* data = out.mutable_data();
  without_gil(1, [&](const Workers&) {
    for (Size k = 0; k < count; ++k) {
      kernels().upper_matrix(c, point_sets[k], data + k * n * n);
    }
  });
  return out;
}

// Fills the upper triangles of out (1 + derivatives, n, n) with the correlations and their
// derivatives.
void derivative_matrices(const Correlation& c, const Doubles& points,
                         py::array_t<double, py::array::c_style> out, int threads) {
  const Points a = points_of(points);
  require_derivatives(c);
  require(out.ndim() == 3 && out.shape(0) == 1 + c.derivatives() && out.shape(1) == a.size &&
              out.shape(2) == a.size,
          "out has the wrong shape");
  double* data = out.mutable_data();
  without_gil(threads,
              [&](const Workers& workers) { kernels().derivative_matrices(c, a, data, workers); });
}

// Returns factor times the tapered correlations, plus the nugget on the diagonal, as the (values,
// indices, offsets) of a compressed sparse row matrix. If it would have more than most_entries
// entries, only their number is returned.
py::object tapered(const Correlation& c, double factor, double nugget, const Tree& rows,
                   const Tree& columns, std::int64_t most_entries, int threads) {
  require(rows.dims == columns.dims, "the points differ in dimension");
  const Kernels& level = kernels();
  const double radius = c.taper_radius;
  Array<std::int64_t> offsets(rows.size() + 1);
  std::int64_t* starts = offsets.mutable_data();
  starts[0] = 0;
  without_gil(threads, [&](const Workers& workers) {
    level.count_within(rows, columns, radius, starts + 1, workers);
  });
  std::partial_sum(starts, starts + offsets.size(), starts);
  const Size entries = starts[rows.size()];
  if (entries > most_entries) {
    return py::int_(entries);
  }

  Doubles values(entries);
  Array<Index> indices(entries);
  double* value_data = values.mutable_data();
  Index* index_data = indices.mutable_data();
  without_gil(threads, [&](const Workers& workers) {
    level.pairs_within(rows, columns, radius, starts, index_data, value_data, workers);
    level.correlate_squares(c, factor, value_data, entries, workers);
    if (nugget == 0) {
      return;
    }
    workers.run_ranges(rows.size(), 1 << 14, double(entries), [&](Size begin, Size end) {
      for (Size i = begin; i < end; ++i) {
        const Index* last = index_data + starts[i + 1];
        const Index* diagonal = std::lower_bound<const Index*>(index_data + starts[i], last, i);
        if (diagonal != last && *diagonal == i) {
          value_data[diagonal - index_data] += nugget;
        }
      }
    });
  });
  return py::make_tuple(values, indices, offsets);
}

}  // namespace

void bind_covariance(py::module_& module) {
  py::enum_<Family>(module, "Family")
      .value("DISTANCE", Family::kDistance)
      .value("EXPONENTIAL", Family::kExponential)
      .value("GAUSSIAN", Family::kGaussian)
      .value("SPHERICAL", Family::kSpherical)
      .value("MATERN32", Family::kMatern32)
      .value("MATERN52", Family::kMatern52)
      .value("TABLE", Family::kTable);
  py::class_<Correlation>(module, "Correlation")
      .def(py::init(&make_correlation))
      .def_property_readonly("derivatives", &Correlation::derivatives);
  module.attr("TABLE_FIRST_OCTAVE") = kTableFirstOctave;
  module.attr("TABLE_OCTAVES") = kTableOctaves;
  module.attr("TABLE_PIECES") = 1 << kTablePieceBits;
  module.attr("TABLE_TERMS") = kTableTerms;
  module.attr("MAX_HORIZON") = kMaxHorizon;
  module.def("matrix", matrix);
  module.def("upper_matrices", upper_matrices);
  module.def("derivative_matrices", derivative_matrices, py::arg(), py::arg(),
             py::arg().noconvert(), py::arg());
  module.def("tapered", tapered);
}

}  // namespace fpcore::bindings
