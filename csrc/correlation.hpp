// A correlation function, as the kernels need it.
#pragma once

#include <vector>

#include "points.hpp"

namespace fpcore {

enum class Family { kDistance, kExponential, kGaussian, kSpherical, kMatern32, kMatern52, kTable };

// A table holds f(x) e^x as one polynomial per piece, on equal pieces of each octave of x.
// The polynomial's variable runs from -1/2 to 1/2 over the piece; powers ascend.
constexpr int kTableFirstOctave = -44;
constexpr int kTableOctaves = 54;
constexpr int kTablePieceBits = 6;
constexpr int kTableTerms = 8;
constexpr Size kTableSize = (Size{kTableOctaves} << kTablePieceBits) * kTableTerms;

// exp(-x) is a normal number up to here.
constexpr double kMaxHorizon = 708;

struct Correlation {
  Family family = Family::kDistance;  // kDistance yields x itself
  double scale = 1;                   // x = scale * distance
  double horizon = kMaxHorizon;       // exp(-x) counts as zero beyond this x
  double radius = 0;                  // if positive, distances are arcs on a sphere this large

  // If the radius is positive, correlate() multiplies by a Wendland taper. It has no derivatives.
  double taper_radius = 0;
  int taper_order = 1;

  // Derivatives come in this order: log range; angle and log ratio; log smoothness.
  bool anisotropic = false;
  double twist = 0;            // ratio - 1 / ratio
  std::vector<double> tables;  // (0 to 3, kTableSize): the value, then its derivatives

  Size table_count() const { return static_cast<Size>(tables.size()) / kTableSize; }
  const double* table(int which) const { return tables.data() + which * kTableSize; }
  int derivatives() const { return 1 + 2 * anisotropic + (table_count() == 3); }
};

constexpr int kMaxDerivatives = 4;

// What a grid leaves out: the correlation minus a polynomial in d^2 / cutoff^2, for d < cutoff.
struct Remainder {
  static constexpr int kTerms = 5;
  double cutoff;
  double polynomial[kTerms];  // powers ascend
};

}  // namespace fpcore
