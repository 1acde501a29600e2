// Exposes the sums of design-based estimation to Python. The kernels check each code as they go.
#include <pybind11/stl.h>

#include <optional>

#include "bindings/common.hpp"
#include "survey/local.hpp"
#include "survey/replicates.hpp"

namespace fpcore::bindings {
namespace {

using Codes = Array<Code>;

Grouping groups_of(const Codes& codes, Size size, Size count) {
  require(count >= 0, "a count is negative");
  return {vector_of(codes, size), size, count};
}

Columns columns_of(const Doubles& values) {
  require(values.ndim() == 2, "values must have shape (rows, columns)");
  return {values.data(), values.shape(1)};
}

template <class T>
const T* optional_vector(const std::optional<Array<T>>& array, Size size) {
  return array ? vector_of(*array, size) : nullptr;
}

std::vector<const double*> vectors_of(const std::vector<Doubles>& arrays, Size size) {
  std::vector<const double*> vectors;
  for (const Doubles& array : arrays) {
    vectors.push_back(vector_of(array, size));
  }
  return vectors;
}

Doubles zeros(const std::vector<Size>& shape) {
  Doubles out(shape);
  std::fill_n(out.mutable_data(), out.size(), 0.0);
  return out;
}

// Returns an array that takes over the vector's memory.
template <class T>
Array<T> array_of(std::vector<T>&& values) {
  auto* held = new std::vector<T>(std::move(values));
  const py::capsule owner(held, [](void* p) { delete static_cast<std::vector<T>*>(p); });
  return Array<T>(static_cast<Size>(held->size()), held->data(), owner);
}

Ratios ratios_of(Size row_count, const std::optional<Codes>& rows, const Codes& domains,
                 Size domain_count, const Doubles& y, const std::optional<Doubles>& x) {
  const Columns columns = columns_of(y);
  const Size size = y.shape(0);
  require(rows || size <= row_count, "there are more members than weights");
  return {optional_vector(rows, size), row_count, groups_of(domains, size, domain_count), columns,
          optional_vector(x, size)};
}

// Returns each item's cell, and each cell's level of the first factor and of the second.
py::tuple classify(const Codes& first, Size first_count, const Codes& second, Size second_count) {
  const Grouping a = groups_of(first, first.size(), first_count);
  const Grouping b = groups_of(second, a.size, second_count);
  Codes out(a.size);
  Code* data = out.mutable_data();
  Cells cells = without_gil(1, [&](const Workers&) { return cross_classify(a, b, data); });
  return py::make_tuple(out, array_of(std::move(cells.first)), array_of(std::move(cells.second)));
}

// Returns the sums (groups, columns) of weight × (value − centre)^power.
Doubles moments(const Codes& codes, Size count, const Doubles& values,
                const std::optional<Doubles>& weights, const std::optional<Doubles>& centres,
                int power) {
  const Columns columns = columns_of(values);
  const Grouping groups = groups_of(codes, values.shape(0), count);
  const double* w = optional_vector(weights, groups.size);
  Doubles out = zeros({count, columns.count});
  require(!centres || centres->size() == out.size(), "centres must have shape (groups, columns)");
  const double* c = centres ? centres->data() : nullptr;
  double* data = out.mutable_data();
  without_gil(1, [&](const Workers&) { group_moments(groups, columns, w, c, power, data); });
  return out;
}

// Returns the sums (sets of weights, domains, columns + 1) of w y and then of w x.
Doubles sums(const std::vector<Doubles>& weights, const std::optional<Codes>& rows,
             const Codes& domains, Size domain_count, const Doubles& y,
             const std::optional<Doubles>& x, int threads) {
  require(!weights.empty(), "there are no weights");
  const Ratios ratios = ratios_of(weights[0].size(), rows, domains, domain_count, y, x);
  const std::vector<const double*> sets = vectors_of(weights, ratios.row_count);
  Doubles out({static_cast<Size>(sets.size()), domain_count, ratios.y.count + 1});
  double* data = out.mutable_data();
  without_gil(threads, [&](const Workers& workers) { ratio_sums(sets, ratios, data, workers); });
  return out;
}

// Returns the linearized values (members, columns) of the ratios that have these sums.
Doubles linearized(const Doubles& weights, const std::optional<Codes>& rows, const Codes& domains,
                   const Doubles& y, const std::optional<Doubles>& x, const Doubles& totals) {
  require(columns_of(totals).count == columns_of(y).count + 1, "the sums have the wrong shape");
  const Ratios ratios = ratios_of(weights.size(), rows, domains, totals.shape(0), y, x);
  Doubles out({ratios.domains.size, ratios.y.count});
  double* data = out.mutable_data();
  without_gil(1, [&](const Workers&) { linearize(weights.data(), ratios, totals.data(), data); });
  return out;
}

Doubles products(const Codes& rows, const Codes& domains, Size domain_count, const Doubles& values,
                 const RowMatrix& matrix) {
  const Columns columns = columns_of(values);
  const Grouping by_row = groups_of(rows, values.shape(0), matrix.row_count);
  const Grouping by_domain = groups_of(domains, values.shape(0), domain_count);
  Doubles out = zeros({domain_count * columns.count, matrix.column_count});
  double* data = out.mutable_data();
  without_gil(1,
              [&](const Workers&) { domain_products(by_row, by_domain, columns, matrix, data); });
  return out;
}

// Returns the products (domains × columns, p) of the domains' values with a matrix (rows, p).
Doubles dense_products(const Codes& rows, const Codes& domains, Size domain_count,
                       const Doubles& values, const Doubles& matrix) {
  const Size p = columns_of(matrix).count;
  return products(rows, domains, domain_count, values,
                  {matrix.data(), nullptr, nullptr, matrix.shape(0), p});
}

// Returns the same for a matrix in compressed sparse rows.
Doubles sparse_products(const Codes& rows, const Codes& domains, Size domain_count,
                        const Doubles& values, const Doubles& entries, const Array<Index>& columns,
                        const Codes& starts, Size p) {
  const Code* s = starts.data();
  const Size row_count = starts.size() - 1;
  require(row_count >= 0 && s[0] == 0 && s[row_count] <= entries.size() &&
              std::is_sorted(s, s + row_count + 1),
          "the rows' starts are invalid");
  return products(rows, domains, domain_count, values,
                  {entries.data(), vector_of(columns, entries.size()), s, row_count, p});
}

// Returns the arrays of a ReplicateSummary.
py::tuple replicate_summary(const std::vector<Doubles>& replicates, const Doubles& full_weights,
                            const Array<std::uint64_t>& multipliers, double marked, int threads) {
  const Size n = full_weights.size();
  const std::vector<const double*> sets = vectors_of(replicates, n);
  const std::uint64_t* m = vector_of(multipliers, static_cast<Size>(sets.size()));
  Doubles averages(n), squares(n), largest(n), omissions(n);
  Array<std::uint64_t> patterns(n);
  const ReplicateSummary out{averages.mutable_data(), squares.mutable_data(),
                             largest.mutable_data(), omissions.mutable_data(),
                             patterns.mutable_data()};
  without_gil(threads, [&](const Workers& workers) {
    summarize_replicates(sets, full_weights.data(), n, m, marked, out, workers);
  });
  return py::make_tuple(averages, squares, largest, omissions, patterns);
}

// Returns the arrays i, j and w of the neighbourhoods of sites that are sorted by group.
py::tuple neighborhoods(const Doubles& array, const Doubles& weights,
                        const std::vector<Size>& offsets, Size m, int threads) {
  const Points points = finite(points_of(array));
  const double* w = vector_of(weights, points.size);
  require(m >= 1 && !offsets.empty() && offsets.front() == 0 && offsets.back() == points.size &&
              std::is_sorted(offsets.begin(), offsets.end()),
          "the groups are invalid");
  NeighborLists lists = without_gil(threads, [&](const Workers& workers) {
    return tapered_neighbors(points, w, offsets, m, workers);
  });
  return py::make_tuple(array_of(std::move(lists.i)), array_of(std::move(lists.j)),
                        array_of(std::move(lists.w)));
}

// Returns a solution (sites) of (G + sign × A) x = b.
Doubles solve(const Codes& i, const Codes& j, double sign, const Doubles& b) {
  const Neighbors neighbors{i.data(), vector_of(j, i.size()), nullptr, i.size()};
  const Size n = b.size();
  Doubles x(n, b.data());
  double* data = x.mutable_data();
  without_gil(1, [&](const Workers&) { solve_on_neighbors(neighbors, n, sign, data); });
  return x;
}

// Returns the sums (domains, columns) of the sites' local moments.
Doubles local_sums(const Codes& i, const Codes& j, const Doubles& w, const Doubles& factors,
                   const Codes& rows, const Codes& domains, Size domain_count, const Doubles& z,
                   int power) {
  require(power == 2 || power == 3, "power must be 2 or 3");
  const Neighbors neighbors{i.data(), vector_of(j, i.size()), vector_of(w, i.size()), i.size()};
  const Columns columns = columns_of(z);
  const Grouping sites = groups_of(rows, z.shape(0), factors.size());
  const Grouping by_domain = groups_of(domains, z.shape(0), domain_count);
  Doubles out = zeros({domain_count, columns.count});
  double* data = out.mutable_data();
  without_gil(1, [&](const Workers&) {
    local_moments(neighbors, factors.data(), sites, by_domain, columns, power, data);
  });
  return out;
}

}  // namespace

void bind_surveys(py::module_& module) {
  module.def("cross_classify", classify);
  module.def("group_moments", moments);
  module.def("ratio_sums", sums);
  module.def("linearize", linearized);
  module.def("dense_domain_products", dense_products);
  module.def("sparse_domain_products", sparse_products);
  module.def("summarize_replicates", replicate_summary);
  module.def("tapered_neighbors", neighborhoods);
  module.def("solve_on_neighbors", solve);
  module.def("local_moments", local_sums);
}

}  // namespace fpcore::bindings
