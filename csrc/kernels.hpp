// The vector kernels. Each is written once, in vector/, and compiled for each level in levels/.
#pragma once

#include <vector>

#include "correlation.hpp"
#include "mixture.hpp"
#include "parallel.hpp"
#include "search/neighbors.hpp"

namespace fpcore {

// A regular grid with unit spacing, whose first node is at the origin.
struct Grid {
  static constexpr int kStencil = 8;  // nodes per axis that a point touches
  Size shape[kMaxDims];               // one entry per dimension of the points
};

// Bin k is (edges[k], edges[k + 1]], and one from zero includes zero. Its sums are the number of
// pairs, their weight, and with that weight their distance and their values' term.
struct Binning {
  static constexpr Size kSums = 4;
  const double* edges;
  Size bins;
  bool products;  // the term, in place of half the squared difference
};

// Rows that each condition one target on a few sources.
struct Conditioning {
  const Correlation& correlation;
  double partial_sill, nugget;
  Points sources, targets;
  const Index* neighbors;  // (targets, m), positions in sources; padded with kNoNeighbor
  Size m;
  const double* noise = nullptr;  // (sources): each one's own variance, beyond the nugget
};

// Sums over rows, for q columns Z and k parameters: partial sill, nugget, then the correlation's.
struct LikelihoodSums {
  LikelihoodSums(Size q, Size k)
      : gram(q * q), d_logdet(k), d_gram(k * q * q), information(k * k) {}

  LikelihoodSums& operator+=(const LikelihoodSums& other) {
    singular |= other.singular;
    logdet += other.logdet;
    for (const auto field : {&LikelihoodSums::gram, &LikelihoodSums::d_logdet,
                             &LikelihoodSums::d_gram, &LikelihoodSums::information}) {
      for (std::size_t i = 0; i < (this->*field).size(); ++i)
        (this->*field)[i] += (other.*field)[i];
    }
    return *this;
  }

  bool singular = false;
  double logdet = 0;                // log |V|
  std::vector<double> gram;         // (q, q): Z' inv(V) Z
  std::vector<double> d_logdet;     // (k)
  std::vector<double> d_gram;       // (k, q, q): this plus its transpose is the derivative
  std::vector<double> information;  // (k, k): Fisher's
};

// A conditional variance below this share of the variance is rounding error.
constexpr double kSingular = 1e-14;

struct Kernels {
  const char* level;

  // out (a, b)
  void (*matrix)(const Correlation&, Points a, Points b, double* out, const Workers&);

  // out (a, a): the upper triangle, on one thread.
  void (*upper_matrix)(const Correlation&, Points a, double* out);

  // out (1 + derivatives, a, a): upper triangles; the rest is left as it was.
  void (*derivative_matrices)(const Correlation&, Points a, double* out, const Workers&);

  // out (groups, targets). Group g holds the sources from offsets[g] to offsets[g + 1].
  void (*group_sums)(const Correlation&, Points sources, const double* weights,
                     const std::int64_t* offsets, Size groups, Points targets, double* out,
                     const Workers&);

  // out (groups): w' C w within each group.
  void (*group_forms)(const Correlation&, Points sources, const double* weights,
                      const std::int64_t* offsets, Size groups, double* out, const Workers&);

  // out (targets): the remainder summed over near sources; zero where skip (targets) is set.
  void (*near_sums)(const Correlation&, const Remainder&, const Tree& sources,
                    const double* weights, const Tree& targets, const bool* skip, double* out,
                    const Workers&);

  // out (bins, kSums), from the values and weights (sites). A pair weighs as their product.
  void (*binned_pairs)(const Correlation& metric, const Tree&, const double* values,
                       const double* weights, const Binning&, double* out, const Workers&);

  // Adds each weight to the nodes around its point, and the transpose of that.
  void (*spread)(const Grid&, Points points, const double* weights, double* nodes, const Workers&);
  void (*interpolate)(const Grid&, Points points, const double* nodes, double* out, const Workers&);

  // out (rows): how many columns lie within the radius.
  void (*count_within)(const Tree& rows, const Tree& columns, double radius, std::int64_t* out,
                       const Workers&);

  // Compressed rows of the squared distances that count_within counted; columns ascend.
  void (*pairs_within)(const Tree& rows, const Tree& columns, double radius,
                       const std::int64_t* offsets, Index* indices, double* squares,
                       const Workers&);

  // Turns squared distances, in place, into factor * correlation.
  void (*correlate_squares)(const Correlation&, double factor, double* values, Size size,
                            const Workers&);

  // Kriging weights (targets, m) and variances (targets). False if some neighbours are singular.
  bool (*conditionals)(const Conditioning&, double* weights, double* variances, const Workers&);

  // source_columns (sources, q) and target_columns (targets, q)
  LikelihoodSums (*likelihood)(const Conditioning&, const double* source_columns,
                               const double* target_columns, Size q, bool derivatives,
                               const Workers&);

  // For each row in `order` (n), adds to values (n, q) the weights (n, m) times its neighbours'.
  void (*substitute)(const Index* order, const Index* neighbors, const double* weights, Size n,
                     Size m, double* values, Size q, const Workers&);

  // out (count): the profiled REML criterion less its constant, or infinity, for values (n) at
  // squared distances (n, n). Trials (count, 2) hold a range and the nugget over the partial sill.
  void (*deviances)(const Correlation&, const double* squares, const double* values, Size n,
                    const double* trials, Size count, double* out);

  // out (thresholds): the mass up to each, with e normal or one of the ascending residuals (size).
  void (*normal_sums)(const Laws&, Thresholds, double* out, const Workers&);
  void (*empirical_sums)(const Laws&, const double* residuals, Size size, Thresholds, double* out,
                         const Workers&);

  // Each group's cells. Sets loose (laws) for those left out, which are better summed directly.
  std::vector<std::vector<Cell>> (*gather_cells)(const Laws&, bool* loose, const Workers&);
  void (*cell_sums)(const Cell*, Groups, Thresholds, double* out, const Workers&);
};

// The levels that this processor runs, slowest first.
std::vector<const Kernels*> supported_kernels();

}  // namespace fpcore
