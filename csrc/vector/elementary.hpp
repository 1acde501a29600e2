// Computes elementary functions of vectors, to within a few units in the last place, and the normal
// CDF. A template parameter V is either Vec or Wide.

// Returns c[0] + c[1] x + ... + c[kTerms - 1] x^(kTerms - 1), by Horner's rule.
template <int kTerms, class Coefficient, class V>
FPCORE_INLINE V polynomial(const Coefficient* c, V x) {
  V sum = c[kTerms - 1] * x + c[kTerms - 2];
#pragma GCC unroll 32
  for (int k = kTerms - 3; k >= 0; --k) {
    sum = sum * x + c[k];
  }
  return sum;
}

// Each instruction set defines these in its own way:
// - root(x) returns the square root of x >= 0.
// - positive_root(x) does so for x >= kTiny, which can save an instruction.
// - shift_exponent(v, shifted, n) returns v 2^n, where the low bits of `shifted` also hold n.
#if FPCORE_LANES == 8

FPCORE_INLINE Vec rough_inverse_root(Vec x) { return _mm512_maskz_rsqrt14_pd(kAll, x); }

// A 14-bit estimate and the series of (1 - e)^(-1/2) are several times quicker than the divider.
template <class V>
FPCORE_INLINE V positive_root(V x) {
  const V estimate = each<rough_inverse_root>(x);
  const V rough_root = x * estimate;
  const V e = 1.0 - rough_root * estimate;
  return rough_root + rough_root * e * (0.5 + e * (0.375 + e * 0.3125));
}

template <class V>
FPCORE_INLINE V root(V x) {
  return each<zero_unless_below>(positive_root(x), 0.0 - x, -kTiny);
}

FPCORE_INLINE Vec shift_exponent(Vec v, Vec shifted, Vec n) {
  const Vec low = {0x1.0000000000000p0, 0x1.0b5586cf9890fp0, 0x1.172b83c7d517bp0,
                   0x1.2387a6e756238p0, 0x1.306fe0a31b715p0, 0x1.3dea64c123422p0,
                   0x1.4bfdad5362a27p0, 0x1.5ab07dd485429p0};  // 2^(j / 16)
  const Vec high = {0x1.6a09e667f3bcdp0, 0x1.7a11473eb0187p0, 0x1.8ace5422aa0dbp0,
                    0x1.9c49182a3f090p0, 0x1.ae89f995ad3adp0, 0x1.c199bdd85529cp0,
                    0x1.d5818dcfba487p0, 0x1.ea4afa2a490dap0};
  return _mm512_maskz_scalef_pd(kAll, v * _mm512_permutex2var_pd(low, (__m512i)shifted, high), n);
}

#else

template <class V>
FPCORE_INLINE V root(V x) {
  return each<exact_root>(x);
}

template <class V>
FPCORE_INLINE V positive_root(V x) {
  return root(x);
}

FPCORE_INLINE Vec shift_exponent(Vec v, Vec shifted, Vec) {
  return (Vec)((Bits)v + ((Bits)shifted << 52));
}

#endif

constexpr double kLog2E = 0x1.71547652b82fep0;

// Returns 2^(rate x) for -1022 < rate x <= 0. Other arguments give a meaningless value, but no
// trap.
//
// The exponent is split as n + f, where 2^n is cheap and f is small. The polynomials for 2^f are 1
// + f p(f), where p interpolates (2^f - 1) / f at Chebyshev nodes.
template <class V>
FPCORE_INLINE V power_of_two(double rate, V x) {
  // Adding kRound rounds n, and leaves it in the low bits: to sixteenths where a table lookup is
  // one instruction, and otherwise to an integer.
  constexpr double kRound = kLanes == 8 ? 0x1.8p48 : 0x1.8p52;
  constexpr double kOnSixteenth[] = {1.0,
                                     0.6931471805599457,
                                     0.24022650695910075,
                                     0.0555041086566393,
                                     0.009618129106919537,
                                     0.0013333781576784268,
                                     0.00015403723980749256};
  constexpr double kOnUnit[] = {1.0,
                                0.6931471805599462,
                                0.24022650695910075,
                                0.05550410866465167,
                                0.009618129107618665,
                                0.0013333558200794592,
                                0.00015403530424776529,
                                1.5252672924850737e-05,
                                1.3215451633221434e-06,
                                1.0205905413765595e-07,
                                7.070977866508138e-09};
  const V shifted = rate * x + kRound;
  const V n = shifted - kRound;
  const V f = rate * x - n;
  const V two_to_the_f = kLanes == 8 ? polynomial<7>(kOnSixteenth, f) : polynomial<11>(kOnUnit, f);
  return each<shift_exponent>(two_to_the_f, shifted, n);
}

// The Taylor coefficients of asin(x) / x, in ascending powers of x^2.
struct ArcsineSeries {
  static constexpr int kTerms = 23;  // enough for arguments up to 1/2
  double terms[kTerms] = {1};
  constexpr ArcsineSeries() {
    for (int k = 1; k < kTerms; ++k) {
      terms[k] = terms[k - 1] * (2 * k - 1) * (2 * k - 1) / (2 * k * (2 * k + 1));
    }
  }
};

// Returns asin(min(x, 1)) for x >= 0. Small arguments need only nine terms of the series. Those
// above 1/2 are reduced by asin(x) = pi / 2 - 2 asin(sqrt((1 - x) / 2)).
inline Vec arcsine(Vec x) {
  static constexpr ArcsineSeries kSeries;
  constexpr double kHalfPi = 0x1.921fb54442d18p0;
  if (below(splat(0.125), x) == 0) {
    return x * polynomial<9>(kSeries.terms, x * x);
  }
  x = min(x, splat(1.0));
  const Vec reduced = x > 0.5 ? root(0.5 - 0.5 * x) : x;
  const Vec angle = reduced * polynomial<ArcsineSeries::kTerms>(kSeries.terms, reduced * reduced);
  return x > 0.5 ? kHalfPi - 2.0 * angle : angle;
}

// Beyond this many standard deviations, the normal CDF is within rounding error of 0 or 1.
constexpr double kNormalReach = 8.25;

// Returns |z|, but at most kNormalReach.
FPCORE_INLINE Vec capped_magnitude(Vec z) { return min(max(z, -z), splat(kNormalReach)); }

// Returns Phi(z), given the tail probability Phi(-|z|).
FPCORE_INLINE Vec cdf_from_tail(Vec tail, Vec z) { return z > 0 ? 1.0 - tail : tail; }

// Returns the standard normal CDF Phi(z), to within 5e-14. The polynomial in |z| approximates log2
// Phi(-|z|), and was fitted to minimise the greatest error in Phi itself.
template <class V>
FPCORE_INLINE V normal_cdf(V z) {
  constexpr double kLogTail[] = {-1.0,
                                 -1.1511040990871853,
                                 -0.45922409368578493,
                                 -0.05242120101426352,
                                 0.006899180208438657,
                                 5.314954097591321e-05,
                                 -0.00030537058981944796,
                                 7.4339414928728e-05,
                                 -1.1852016959882969e-06,
                                 -5.173009873112149e-06,
                                 2.070435398155165e-06,
                                 -4.840392010625349e-07,
                                 7.76749836109985e-08,
                                 -8.693633251675828e-09,
                                 6.513422407432401e-10,
                                 -2.93673440050972e-11,
                                 6.012754122848368e-13};
  const V magnitude = each<capped_magnitude>(z);
  const V tail = power_of_two(1.0, polynomial<17>(kLogTail, magnitude));
  const V truncated_tail = each<zero_unless_below>(tail, magnitude, kNormalReach);
  return each<cdf_from_tail>(truncated_tail, z);
}
