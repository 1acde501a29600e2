// Elementary functions on vectors, to a few units in the last place.

// c[0] + c[1] x + ... + c[kTerms - 1] x^(kTerms - 1)
template <int kTerms, class Coefficient>
FPCORE_INLINE Vec polynomial(const Coefficient* c, Vec x) {
  Vec sum = c[kTerms - 1] - Vec{};
#pragma GCC unroll 32
  for (int k = kTerms - 2; k >= 0; --k) sum = sum * x + c[k];
  return sum;
}

constexpr double kExpSeries[] = {
    1.0,        1.0,         1.0 / 2,      1.0 / 6,       1.0 / 24,       1.0 / 120,      1.0 / 720,
    1.0 / 5040, 1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600};

// exp(-x) for 0 <= x <= kMaxHorizon, as 2^n exp(r) with r small. Other x give no trap.
FPCORE_INLINE Vec exp_negative(Vec x) {
  constexpr double kLog2E = 0x1.71547652b82fep0;
  constexpr double kLn2High = 0x1.62e42fee00000p-1, kLn2Low = 0x1.a39ef35793c76p-33;
  // Adding kRound rounds n, and leaves it in the low bits: to sixteenths where a table lookup is
  // one instruction, and otherwise to an integer.
  constexpr double kRound = kLanes == 8 ? 0x1.8p48 : 0x1.8p52;
  const Vec shifted = kRound - x * kLog2E;
  const Vec n = shifted - kRound;
  const Vec r = (n * -kLn2High - x) - n * kLn2Low;
#if FPCORE_LANES == 8
  const Vec low = {0x1.0000000000000p0, 0x1.0b5586cf9890fp0, 0x1.172b83c7d517bp0,
                   0x1.2387a6e756238p0, 0x1.306fe0a31b715p0, 0x1.3dea64c123422p0,
                   0x1.4bfdad5362a27p0, 0x1.5ab07dd485429p0};  // 2^(j / 16)
  const Vec high = {0x1.6a09e667f3bcdp0, 0x1.7a11473eb0187p0, 0x1.8ace5422aa0dbp0,
                    0x1.9c49182a3f090p0, 0x1.ae89f995ad3adp0, 0x1.c199bdd85529cp0,
                    0x1.d5818dcfba487p0, 0x1.ea4afa2a490dap0};
  const Vec fraction = _mm512_permutex2var_pd(low, (__m512i)shifted, high);
  return _mm512_maskz_scalef_pd(kAll, fraction * polynomial<7>(kExpSeries, r), n);
#else
  // Even and odd powers side by side halve the chain of dependent operations.
  const Vec r2 = r * r;
  Vec even = splat(kExpSeries[12]), odd = splat(kExpSeries[11]);
#pragma GCC unroll 8
  for (int k = 10; k > 0; k -= 2) {
    even = even * r2 + kExpSeries[k];
    odd = odd * r2 + kExpSeries[k - 1];
  }
  return (Vec)((Bits)(1.0 + r * (odd + r * even)) + ((Bits)shifted << 52));
#endif
}

struct ArcsineSeries {
  static constexpr int kTerms = 23;  // enough for arguments up to 1/2
  double terms[kTerms] = {1};
  constexpr ArcsineSeries() {
    for (int k = 1; k < kTerms; ++k) {
      terms[k] = terms[k - 1] * (2 * k - 1) * (2 * k - 1) / (2 * k * (2 * k + 1));
    }
  }
};

// asin(x) for 0 <= x <= 1
FPCORE_INLINE Vec arcsine(Vec x) {
  static constexpr ArcsineSeries kSeries;
  constexpr double kHalfPi = 0x1.921fb54442d18p0;
  if (below(splat(0.125), x) == 0) return x * polynomial<9>(kSeries.terms, x * x);
  const Vec reduced = x > 0.5 ? root(0.5 - 0.5 * x) : x;
  const Vec angle = reduced * polynomial<ArcsineSeries::kTerms>(kSeries.terms, reduced * reduced);
  return x > 0.5 ? kHalfPi - 2.0 * angle : angle;
}
