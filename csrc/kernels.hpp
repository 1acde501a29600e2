// Lists the vector kernels. Each is written once, in vector/, and compiled for each instruction set
// in levels/. Parentheses after a name give an array's shape. All arrays are stored row by row.
#pragma once

#include <memory>
#include <vector>

#include "correlation.hpp"
#include "kriging.hpp"
#include "mixture.hpp"
#include "parallel.hpp"
#include "scoring.hpp"
#include "search/neighbors.hpp"

namespace fpcore {

// A regular grid with unit spacing, whose first node is at the origin.
struct Grid {
  static constexpr int kStencil = 8;  // nodes per axis that a point touches
  Size shape[kMaxDims];               // one entry per dimension of the points
};

// The distance bins of an empirical semivariogram. Bin k is (edges[k], edges[k + 1]], and a bin
// that starts at zero includes zero. Each bin has four sums over its pairs: their number, their
// weights, their weighted distances and their weighted terms.
struct Binning {
  static constexpr Size kSums = 4;
  const double* edges;
  Size bins;
  bool products;  // whether a pair's term is its values' product, or half their squared difference
};

// A set of small kriging problems. Each row conditions one target on its m neighbours among the
// sources (Vecchia 1988).
struct Conditioning {
  const Correlation& correlation;
  double partial_sill;
  double nugget;
  Points sources;
  Points targets;
  const Index* neighbors;  // (targets, m), positions in sources; padded with kNoNeighbor
  Size m;
  const double* noise = nullptr;  // (sources): each one's own variance, beyond the nugget
};

// The terms of a Gaussian log-likelihood with covariance V, summed over rows, for q columns Z. The
// k parameters are the partial sill, the nugget, and then those of the correlation.
struct LikelihoodSums {
  LikelihoodSums(Size q, Size k)
      : gram(q * q), d_logdet(k), d_gram(k * q * q), information(k * k) {}

  LikelihoodSums& operator+=(const LikelihoodSums& other) {
    singular |= other.singular;
    logdet += other.logdet;
    add_elementwise(gram, other.gram);
    add_elementwise(d_logdet, other.d_logdet);
    add_elementwise(d_gram, other.d_gram);
    add_elementwise(information, other.information);
    return *this;
  }

  bool singular = false;
  double logdet = 0;                // log |V|
  std::vector<double> gram;         // (q, q): Z' inv(V) Z
  std::vector<double> d_logdet;     // (k): the derivatives of log |V|
  std::vector<double> d_gram;       // (k, q, q): this plus its transpose is the derivative of gram
  std::vector<double> information;  // (k, k): the Fisher information

 private:
  static void add_elementwise(std::vector<double>& sums, const std::vector<double>& terms) {
    for (std::size_t i = 0; i < sums.size(); ++i) {
      sums[i] += terms[i];
    }
  }
};

// A conditional variance below this share of the variance is rounding error.
constexpr double kSingular = 1e-14;

// A sample whose covariance has a free partial sill, nugget and range.
struct SmallSample {
  const Correlation& correlation;  // at a range of 1
  Points points;
  const double* columns;  // (points, q): Z = [X y]
  Size q;
  bool restricted;  // whether the criterion is that of REML, and not of ML
};

// A small sample's criterion, which is -2 times the log-likelihood with the scale profiled out.
// V is the correlation matrix plus the nugget ratio, the nugget over the partial sill, times I.
class SmallCriterion {
 public:
  virtual ~SmallCriterion() = default;

  // Returns the criterion, or infinity if V is singular. Calls in a row at one range are quicker.
  virtual double value(double range, double nugget_ratio) = 0;

  // Returns the criterion with its derivatives by -log(1 + nugget_ratio) and by log(range).
  virtual std::optional<Quadratic> quadratic(double range, double nugget_ratio) = 0;

  // These return log |V| and Z' inv(V) Z (q, q), at the last evaluation.
  virtual double log_determinant() const = 0;
  virtual Numbers gram() const = 0;
};

// The kernels as compiled for one instruction set, which `level` names. The file in vector/ that
// defines a kernel gives its formula and its method.
struct Kernels {
  const char* level;

  // Sets out (a, b) to the correlation of each point of a with each point of b.
  void (*matrix)(const Correlation&, Points a, Points b, double* out, const Workers&);

  // Sets the upper triangle of out (a, a) to the correlations among the points, on one thread.
  void (*upper_matrix)(const Correlation&, Points a, double* out);

  // Sets the upper triangles of out (1 + derivatives, a, a) to the correlations and their
  // derivatives.
  void (*derivative_matrices)(const Correlation&, Points a, double* out, const Workers&);

  // Sets out (groups, targets) to the weighted sum of each target's correlations with each group of
  // sources. Group g holds the sources from offsets[g] to offsets[g + 1].
  void (*group_sums)(const Correlation&, Points sources, const double* weights,
                     const std::int64_t* offsets, Size groups, Points targets, double* out,
                     const Workers&);

  // Sets out (groups) to the quadratic form w' C w within each group.
  void (*group_forms)(const Correlation&, Points sources, const double* weights,
                      const std::int64_t* offsets, Size groups, double* out, const Workers&);

  // Sets out (targets) to the weighted sum of the remainder over near sources, or to zero where
  // skip (targets) is set.
  void (*near_sums)(const Correlation&, const Remainder&, const Tree& sources,
                    const double* weights, const Tree& targets, const bool* skip, double* out,
                    const Workers&);

  // Sets out (bins, kSums) to the sums of a semivariogram, from the values and weights (sites).
  void (*binned_pairs)(const Correlation& metric, const Tree&, const double* values,
                       const double* weights, const Binning&, double* out, const Workers&);

  // Adds each point's weight to the grid's nodes around it.
  void (*spread)(const Grid&, Points points, const double* weights, double* nodes, const Workers&);

  // Sets out (points) to the values interpolated from the nodes. This is the transpose of spread.
  void (*interpolate)(const Grid&, Points points, const double* nodes, double* out, const Workers&);

  // Sets out (rows) to the number of columns that lie within the radius of each row.
  void (*count_within)(const Tree& rows, const Tree& columns, double radius, std::int64_t* out,
                       const Workers&);

  // Fills a compressed sparse row matrix with the squared distances of the pairs that count_within
  // counted. Columns ascend within each row.
  void (*pairs_within)(const Tree& rows, const Tree& columns, double radius,
                       const std::int64_t* offsets, Index* indices, double* squares,
                       const Workers&);

  // Turns squared distances, in place, into factor * correlation.
  void (*correlate_squares)(const Correlation&, double factor, double* values, Size size,
                            const Workers&);

  // Sets the simple kriging weights (targets, m) and variances (targets). Returns false if the
  // covariance matrix of some target's neighbours is singular.
  bool (*conditionals)(const Conditioning&, double* weights, double* variances, const Workers&);

  // Returns the terms of Vecchia's likelihood for source_columns (sources, q) and target_columns
  // (targets, q).
  LikelihoodSums (*likelihood)(const Conditioning&, const double* source_columns,
                               const double* target_columns, Size q, bool derivatives,
                               const Workers&);

  // For each row in `order` (n), adds to values (n, q) the weights (n, m) times its neighbours'.
  void (*substitute)(const Index* order, const Index* neighbors, const double* weights, Size n,
                     Size m, double* values, Size q, const Workers&);

  // Kriges the targets from all observations, with polynomials for the far ones.
  void (*krige_globally)(const GlobalKriging&, Points targets, Kriged out, const Workers&);

  // Kriges each target from its nearest observations, where close targets can share that work.
  void (*krige_locally)(const LocalKriging&, Kriged out, const Workers&);

  // Returns the criterion of a small sample, which keeps its own copy of the data.
  std::unique_ptr<SmallCriterion> (*small_criterion)(const SmallSample&);

  // Sets out (thresholds) to the Chambers-Dunstan sums of mixture.hpp, for normal errors.
  void (*normal_sums)(const Distributions&, Thresholds, double* out, const Workers&);

  // Sets out (thresholds) to the Chambers-Dunstan sums for errors that are drawn from the ascending
  // residuals (size).
  void (*empirical_sums)(const Distributions&, const double* residuals, Size size, Thresholds,
                         double* out, const Workers&);

  // Returns each group's cells for the moment method, and flags in ungathered (rows) the rows that
  // are in no cell and must be summed directly.
  std::vector<std::vector<Cell>> (*gather_cells)(const Distributions&, bool* ungathered,
                                                 const Workers&);

  // Sets out (thresholds) to the Chambers-Dunstan sums over the rows that the cells stand for.
  void (*cell_sums)(const Cell*, Groups, Thresholds, double* out, const Workers&);
};

// Returns the kernels of each instruction set that this processor runs, slowest first.
std::vector<const Kernels*> supported_kernels();

}  // namespace fpcore
