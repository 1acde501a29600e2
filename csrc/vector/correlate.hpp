// Turns squared distances into correlations and their derivatives.
//
// With x = scale * distance, the families are
//
//   exponential   exp(-x)
//   Gaussian      exp(-x^2)
//   spherical     1 - 3 x / 2 + x^3 / 2 for x < 1, and zero beyond
//   Matern 3/2    (1 + x) exp(-x)
//   Matern 5/2    (1 + x + x^2 / 3) exp(-x)
//   table         2^(1 - nu) x^nu K_nu(x) / Gamma(nu), the Matern of any smoothness nu

// Returns f(x) e^x from a table of f, laid out as correlation.hpp says, or `at_zero` where x is 0.
// The leading bits of x number its piece, and the other bits give its position within the piece.
inline Vec look_up(const double* table, Vec x, double at_zero) {
  constexpr int kShift = 52 - kTablePieceBits;
  constexpr std::uint64_t kFirst = std::uint64_t{1023 + kTableFirstOctave} << kTablePieceBits;
  constexpr double kSmallest = 1.0 / (std::uint64_t{1} << -kTableFirstOctave);
  const Bits bits = (Bits)min(max(x, splat(kSmallest)), splat(kMaxHorizon));
  const Bits piece = (bits >> kShift) - kFirst;
  const Vec within = (Vec)((bits << (64 - kShift) >> 12) | (Bits)splat(1.0)) - 1.5;
  Vec terms[kTableTerms];
  for (Size k = 0; k < kTableTerms; k += kLanes) {
    const double* rows[kLanes];
    for (Size lane = 0; lane < kLanes; ++lane) {
      rows[lane] = table + piece[lane] * kTableTerms + k;
    }
    load_columns(rows, terms + k);
  }
  return x > 1e-40 ? polynomial<kTableTerms>(terms, within) : splat(at_zero);
}

// Evaluates one family at vectors of squared distances. If kArcs is set, they are squared chords of
// a sphere, and the correlation is a function of the arc.
template <Family kFamily, bool kArcs>
class CorrelationFunction {
 public:
  explicit CorrelationFunction(const Correlation& c)
      : scale_(scale_of(c)),
        limit_((kFamily == Family::kSpherical ? 1 : c.horizon) / scale_),
        per_diameter_(kArcs ? 0.5 / c.radius : 0),
        tables_(c.tables.data()) {}

  // Returns the correlation. kPositive promises squares of kTiny or more, which saves an
  // instruction.
  template <bool kPositive = false, class V>
  FPCORE_INLINE V value(V square) const {
    const V d = length<kPositive>(square);
    if constexpr (kFamily == Family::kDistance) {
      return d * scale_;
    }
    if constexpr (kFamily == Family::kTable) {
      return tabulated(0, d, 1);
    }
    const V x = d * scale_;
    if constexpr (kFamily == Family::kSpherical) {
      return zero_beyond_limit(d, (1.0 - x) * (1.0 - x) * (1.0 + 0.5 * x));
    }
    if constexpr (kFamily == Family::kMatern32) {
      return zero_beyond_limit(d, (1.0 + x) * decay(d));
    }
    if constexpr (kFamily == Family::kMatern52) {
      return zero_beyond_limit(d, (1.0 + x * (1.0 + x * (1.0 / 3))) * decay(d));
    }
    return zero_beyond_limit(d, decay(d));
  }

  // Returns the derivative of the correlation C by the log of the range, which is -x dC/dx.
  template <class V>
  FPCORE_INLINE V by_log_range(V square) const {
    const V d = length<false>(square);
    const V x = d * scale_;
    if constexpr (kFamily == Family::kTable) {
      return tabulated(1, d, 0);
    }
    if constexpr (kFamily == Family::kSpherical) {
      return zero_beyond_limit(d, 1.5 * x * (1.0 - x * x));
    }
    if constexpr (kFamily == Family::kMatern32) {
      return zero_beyond_limit(d, x * x * decay(d));
    }
    if constexpr (kFamily == Family::kMatern52) {
      return zero_beyond_limit(d, x * x * (1.0 / 3) * (1.0 + x) * decay(d));
    }
    return zero_beyond_limit(d, (kFamily == Family::kGaussian ? 2.0 : 1.0) * x * decay(d));
  }

  // Returns the derivative of a tabulated Matern correlation by the log of its smoothness.
  template <class V>
  FPCORE_INLINE V by_smoothness(V square) const {
    return tabulated(2, length<false>(square), 0);
  }

 private:
  // Returns the factor that turns length() into the x of the formulas, or for the Gaussian into
  // x^2.
  static double scale_of(const Correlation& c) {
    if constexpr (kFamily == Family::kGaussian) {
      return c.scale * c.scale;
    }
    return c.scale * (kArcs ? 2 * c.radius : 1);
  }

  // Returns the distance. For the Gaussian it is the squared distance instead, and on a sphere the
  // arc over the diameter.
  template <bool kPositive, class V>
  FPCORE_INLINE V length(V square) const {
    if constexpr (kFamily == Family::kGaussian) {
      return square;
    }
    const V chord = kPositive ? positive_root(square) : root(square);
    return kArcs ? each<arcsine>(chord * per_diameter_) : chord;
  }

  // Returns the exponential factor exp(-scale_ d).
  template <class V>
  FPCORE_INLINE V decay(V d) const {
    return power_of_two(-kLog2E * scale_, d);
  }

  // Returns `value` where the length d is within the spherical's range or the horizon, and else
  // zero.
  template <class V>
  FPCORE_INLINE V zero_beyond_limit(V d, V value) const {
    return each<zero_unless_below>(value, d, limit_);
  }

  // Returns the function that one of the tables holds, at the length d.
  template <class V>
  FPCORE_INLINE V tabulated(int table, V d, double at_zero) const {
    const V x = d * scale_;
    return zero_beyond_limit(d, each<look_up>(tables_ + table * kTableSize, x, at_zero) * decay(d));
  }

  const double scale_;
  const double limit_;
  const double per_diameter_;
  const double* const tables_;
};

// Calls use(function) with the CorrelationFunction for c, so that the family is chosen once,
// outside the loops.
template <class Use>
void with_correlation_function(const Correlation& c, Use use) {
  const bool arcs = c.radius > 0;
  switch (c.family) {
    case Family::kDistance:
      return arcs ? use(CorrelationFunction<Family::kDistance, true>(c))
                  : use(CorrelationFunction<Family::kDistance, false>(c));
    case Family::kExponential:
      return arcs ? use(CorrelationFunction<Family::kExponential, true>(c))
                  : use(CorrelationFunction<Family::kExponential, false>(c));
    case Family::kSpherical:
      return arcs ? use(CorrelationFunction<Family::kSpherical, true>(c))
                  : use(CorrelationFunction<Family::kSpherical, false>(c));
    case Family::kTable:
      return arcs ? use(CorrelationFunction<Family::kTable, true>(c))
                  : use(CorrelationFunction<Family::kTable, false>(c));
    case Family::kGaussian:  // The smooth families are valid only on chords.
      return use(CorrelationFunction<Family::kGaussian, false>(c));
    case Family::kMatern32:
      return use(CorrelationFunction<Family::kMatern32, false>(c));
    case Family::kMatern52:
      return use(CorrelationFunction<Family::kMatern52, false>(c));
  }
}

// Returns the taper at r = distance / radius, for 0 <= r <= 1. These functions of Wendland (1995)
// are positive definite in three dimensions, and 2 * order times differentiable at zero.
FPCORE_INLINE Vec wendland(int order, Vec r) {
  const Vec rest = 1.0 - r;
  const Vec rest2 = rest * rest;
  if (order == 0) {
    return rest2;
  }
  if (order == 1) {
    return rest2 * rest2 * (1.0 + 4.0 * r);
  }
  return rest2 * rest2 * rest2 * (1.0 + r * (6.0 + r * (35.0 / 3)));
}

// Replaces the squared distances in values (count) by correlations, tapered if c has a taper.
inline void correlate(const Correlation& c, Size count, Vec* values) {
  with_correlation_function(c, [&c, count, values](const auto function) {
    Size i = 0;
    if (c.taper_radius > 0) {
      const double inverse = 1 / c.taper_radius;
      for (; i < count; ++i) {
        const Vec r = min(root(values[i]) * inverse, splat(1.0));
        values[i] = function.value(values[i]) * wendland(c.taper_order, r);
      }
    }
    for (; i + kWays <= count; i += kWays) {
      store(values + i, function.value(load(values + i)));
    }
    for (; i < count; ++i) {
      values[i] = function.value(values[i]);
    }
  });
}

// Computes the correlation and its derivatives in place, in 1 + c.derivatives() arrays (count)
// called planes, which start `stride` vectors apart.
//
// On entry, plane 0 holds squared distances d^2. Under anisotropy, planes 2 and 3 hold u v and v v,
// for the separations u along the major axis and v across it. By the chain rule, the derivatives by
// angle and by log ratio are that by log range times -twist u v / d^2 and v v / d^2.
inline void differentiate(const Correlation& c, Size count, Vec* planes, Size stride) {
  Vec* values = planes;
  Vec* by_range = planes + stride;
  Vec* by_angle = c.anisotropic ? planes + 2 * stride : planes;
  Vec* by_ratio = by_angle + stride;
  for (Size i = 0; c.anisotropic && i < count; ++i) {
    const Vec inverse = 1.0 / max(values[i], splat(kTiny));
    by_angle[i] *= -c.twist * inverse;
    by_ratio[i] *= inverse;
  }
  Vec* by_smoothness = c.table_count() == 3 ? planes + c.derivatives() * stride : nullptr;
  with_correlation_function(c, [=](const auto function) {
    for (Size i = 0; by_smoothness && i < count; ++i) {
      by_smoothness[i] = function.by_smoothness(values[i]);
    }
    Size i = 0;
    for (; i + kWays <= count; i += kWays) {
      const Wide squares = load(values + i);
      const Wide value = function.value(squares);
      const Wide by_log_range = function.by_log_range(squares);
      store(values + i, value);
      store(by_range + i, by_log_range);
    }
    for (; i < count; ++i) {
      by_range[i] = function.by_log_range(values[i]);
      values[i] = function.value(values[i]);
    }
  });
  for (Size i = 0; c.anisotropic && i < count; ++i) {
    by_angle[i] *= by_range[i];
    by_ratio[i] *= by_range[i];
  }
}

// Sets out (count) to the squared distances between one vector of points, from (kMaxDims), and
// `count` vectors of others. The others' coordinate k starts at axes[k * stride].
FPCORE_INLINE void squared_distances(int dims, const Vec* from, const Vec* axes, Size stride,
                                     Size count, Vec* out) {
  const Vec x = from[0];
  const Vec y = from[1];
  const Vec z = from[2];
  if (dims <= 2) {  // Points on a line have zeros on their second axis.
    for (Size i = 0; i < count; ++i) {
      const Vec u = axes[i] - x;
      const Vec v = axes[stride + i] - y;
      out[i] = u * u + v * v;
    }
  } else {
    for (Size i = 0; i < count; ++i) {
      const Vec u = axes[i] - x;
      const Vec v = axes[stride + i] - y;
      const Vec w = axes[2 * stride + i] - z;
      out[i] = u * u + v * v + w * w;
    }
  }
}

// Sets uv and vv (count) to the products of separations that differentiate() needs under
// anisotropy. The points are laid out as for squared_distances().
FPCORE_INLINE void cross_products(const Vec* from, const Vec* axes, Size stride, Size count,
                                  Vec* uv, Vec* vv) {
  for (Size i = 0; i < count; ++i) {
    const Vec u = axes[i] - from[0];
    const Vec v = axes[stride + i] - from[1];
    uv[i] = u * v;
    vv[i] = v * v;
  }
}
