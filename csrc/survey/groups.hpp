// Declares the sums by group from which design-based estimates are made. Each sum adds its rows in
// their given order, so equal weights give equal sums whichever function or thread takes them.
#pragma once

#include <stdexcept>
#include <vector>

#include "parallel.hpp"

namespace fpcore {

using Code = std::int64_t;  // the number of a group or of a row

// Returns the code, after checking that it lies in [0, count).
inline Code checked(Code code, Size count) {
  if (static_cast<std::uint64_t>(code) >= static_cast<std::uint64_t>(count)) {
    throw std::out_of_range("a code is out of range");
  }
  return code;
}

// The group of each of some items.
struct Grouping {
  const Code* codes;  // (size), which are not read if there is just one group
  Size size;
  Size count;

  Code operator[](Size i) const { return count == 1 ? 0 : checked(codes[i], count); }
};

// A view of a matrix that the caller owns, stored row by row.
struct Columns {
  const double* data;
  Size count;

  const double* operator[](Size i) const { return data + i * count; }
};

// The rows of a sample that lie in some domain, with their numerators y and denominators x.
struct Ratios {
  const Code* rows;  // (members), or null if member i is row i
  Size row_count;
  Grouping domains;
  Columns y;
  const double* x;  // (members), or null for ones

  Code row(Size i) const { return rows ? checked(rows[i], row_count) : i; }
  double denominator(Size i) const { return x ? x[i] : 1.0; }
};

// A matrix in compressed sparse rows. Without `columns` it is dense, and `starts` is not read.
struct RowMatrix {
  const double* values;
  const Index* columns;
  const Code* starts;  // (row_count + 1)
  Size row_count;
  Size column_count;
};

// The combinations of two factors that occur.
struct Cells {
  std::vector<Code> first;
  std::vector<Code> second;
};

// Numbers the combinations of two factors in order of first appearance.
Cells cross_classify(Grouping first, Grouping second,
                     Code* out);  // (items), the cell of each

// Adds weight × (value − the group's centre)^power to each group's sums, for a power from 1 to 4.
void group_moments(Grouping groups, Columns values,
                   const double* weights,  // (items), or null for ones
                   const double* centres,  // (groups, columns), or null for zeros
                   int power,
                   double* out);  // (groups, columns)

// Finds Σ w y for each column of y, and then Σ w x, in each domain and under each set of weights.
void ratio_sums(const std::vector<const double*>& weights,  // each (rows)
                const Ratios& ratios,
                double* out,  // (sets of weights, domains, columns + 1)
                const Workers& workers);

// Finds w (y − R x) / Σ w x for each member, where R is its domain's ratio. It is 0 if Σ w x is.
void linearize(const double* weights,  // (rows)
               const Ratios& ratios,
               const double* sums,  // (domains, columns + 1), from ratio_sums
               double* out);        // (members, columns)

// Adds each item's values times its row of the matrix to the sums of its domain.
void domain_products(Grouping rows, Grouping domains, Columns values, const RowMatrix& matrix,
                     double* out);  // (domains, columns of values, columns of the matrix)

}  // namespace fpcore
