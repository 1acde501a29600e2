// Describes a correlation function in the form that the kernels need. vector/correlate.hpp has the
// formulas, and fpcore/kernels/kernel.py fills in the fields.
#pragma once

#include <vector>

#include "points.hpp"

namespace fpcore {

// The correlation functions of the scaled distance x. kTable is a Matern of any smoothness, read
// from a table. kDistance is x itself, so that the same kernels can compute distances.
enum class Family { kDistance, kExponential, kGaussian, kSpherical, kMatern32, kMatern52, kTable };

// A table holds f(x) e^x as piecewise polynomials, with the shape (octaves, pieces, terms). Each
// octave of x, from one power of two to the next, is cut into equal pieces. A polynomial's variable
// runs from -1/2 to 1/2 over its piece, and its coefficients are in ascending powers.
constexpr int kTableFirstOctave = -44;
constexpr int kTableOctaves = 54;
constexpr int kTablePieceBits = 6;
constexpr int kTableTerms = 8;
constexpr Size kTableSize = (Size{kTableOctaves} << kTablePieceBits) * kTableTerms;

// Up to this x, exp(-x) does not underflow.
constexpr double kMaxHorizon = 708;

// A correlation function with known parameters, for points from which anisotropy has been removed.
struct Correlation {
  Family family = Family::kDistance;
  double scale = 1;              // x = scale * distance
  double horizon = kMaxHorizon;  // exp(-x) counts as zero beyond this x
  double radius = 0;             // if positive, distances are arcs on a sphere this large

  // If the radius is positive, correlate() multiplies by a Wendland taper. It has no derivatives.
  double taper_radius = 0;
  int taper_order = 1;

  // Derivatives come in this order: by log range, then by angle and by log ratio if `anisotropic`
  // is set, and then by log smoothness if there are three tables.
  bool anisotropic = false;
  double twist = 0;            // ratio - 1 / ratio
  std::vector<double> tables;  // (0 to 3, kTableSize): the value, then its derivatives

  Size table_count() const { return static_cast<Size>(tables.size()) / kTableSize; }
  const double* table(int which) const { return tables.data() + which * kTableSize; }
  int derivatives() const { return 1 + 2 * anisotropic + (table_count() == 3); }
};

// The most derivatives are those by range, angle, ratio and smoothness.
constexpr int kMaxDerivatives = 4;

// The short-range part of a correlation, which the grid method sums over near pairs. At a distance
// d below the cutoff it is the correlation minus a polynomial in d^2 / cutoff^2. Beyond, it is
// zero.
struct Remainder {
  static constexpr int kTerms = 5;
  double cutoff;
  double polynomial[kTerms];  // coefficients, in ascending powers
};

}  // namespace fpcore
