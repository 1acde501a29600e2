// From squared distances to correlations.

// A table's function at x (see correlation.hpp), without its factor exp(-x).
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
    for (Size lane = 0; lane < kLanes; ++lane) rows[lane] = table + piece[lane] * kTableTerms + k;
    load_columns(rows, terms + k);
  }
  return x > 1e-40 ? polynomial<kTableTerms>(terms, within) : splat(at_zero);
}

// A family's correlation at a vector of squared distances, which may be chords of arcs.
template <Family kFamily, bool kArcs>
class Shape {
 public:
  explicit Shape(const Correlation& c)
      : scale_(kFamily == Family::kGaussian ? c.scale * c.scale
                                            : c.scale * (kArcs ? 2 * c.radius : 1)),
        limit_((kFamily == Family::kSpherical ? 1 : c.horizon) / scale_),
        per_diameter_(kArcs ? 0.5 / c.radius : 0),
        tables_(c.tables.data()) {}

  // kPositive promises squares of kTiny or more, which saves an instruction.
  template <bool kPositive = false, class V>
  FPCORE_INLINE V value(V square) const {
    const V d = length<kPositive>(square);
    if constexpr (kFamily == Family::kDistance) return d * scale_;
    if constexpr (kFamily == Family::kTable) return tabulated(0, d, 1);
    const V x = d * scale_;
    if constexpr (kFamily == Family::kSpherical)
      return near(d, (1.0 - x) * (1.0 - x) * (1.0 + 0.5 * x));
    if constexpr (kFamily == Family::kMatern32) return near(d, (1.0 + x) * decay(d));
    if constexpr (kFamily == Family::kMatern52)
      return near(d, (1.0 + x * (1.0 + x * (1.0 / 3))) * decay(d));
    return near(d, decay(d));
  }

  // -x dC/dx, which is the derivative by log range.
  template <class V>
  FPCORE_INLINE V slope(V square) const {
    const V d = length<false>(square), x = d * scale_;
    if constexpr (kFamily == Family::kTable) return tabulated(1, d, 0);
    if constexpr (kFamily == Family::kSpherical) return near(d, 1.5 * x * (1.0 - x * x));
    if constexpr (kFamily == Family::kMatern32) return near(d, x * x * decay(d));
    if constexpr (kFamily == Family::kMatern52)
      return near(d, x * x * (1.0 / 3) * (1.0 + x) * decay(d));
    return near(d, (kFamily == Family::kGaussian ? 2.0 : 1.0) * x * decay(d));
  }

  template <class V>
  FPCORE_INLINE V by_smoothness(V square) const {
    return tabulated(2, length<false>(square), 0);
  }

 private:
  // x / scale_
  template <bool kPositive, class V>
  FPCORE_INLINE V length(V square) const {
    if constexpr (kFamily == Family::kGaussian) return square;
    const V chord = kPositive ? positive_root(square) : root(square);
    return kArcs ? each<arcsine>(chord * per_diameter_) : chord;
  }
  template <class V>
  FPCORE_INLINE V decay(V d) const {
    return power_of_two(-kLog2E * scale_, d);
  }
  template <class V>
  FPCORE_INLINE V near(V d, V value) const {
    return each<zero_unless_below>(value, d, limit_);
  }
  template <class V>
  FPCORE_INLINE V tabulated(int table, V d, double at_zero) const {
    const V x = d * scale_;
    return near(d, each<look_up>(tables_ + table * kTableSize, x, at_zero) * decay(d));
  }

  const double scale_, limit_, per_diameter_;
  const double* const tables_;
};

// Calls use(shape), so that the choice of family is made outside the loops.
template <class Use>
void with_shape(const Correlation& c, Use use) {
  const bool arcs = c.radius > 0;
  switch (c.family) {
    case Family::kDistance:
      return arcs ? use(Shape<Family::kDistance, true>(c))
                  : use(Shape<Family::kDistance, false>(c));
    case Family::kExponential:
      return arcs ? use(Shape<Family::kExponential, true>(c))
                  : use(Shape<Family::kExponential, false>(c));
    case Family::kSpherical:
      return arcs ? use(Shape<Family::kSpherical, true>(c))
                  : use(Shape<Family::kSpherical, false>(c));
    case Family::kTable:
      return arcs ? use(Shape<Family::kTable, true>(c)) : use(Shape<Family::kTable, false>(c));
    case Family::kGaussian:  // the smooth families always take chords
      return use(Shape<Family::kGaussian, false>(c));
    case Family::kMatern32:
      return use(Shape<Family::kMatern32, false>(c));
    case Family::kMatern52:
      return use(Shape<Family::kMatern52, false>(c));
  }
}

// Wendland's functions that are positive definite in three dimensions, 2 * order times
// differentiable at zero. 0 <= r <= 1.
FPCORE_INLINE Vec wendland(int order, Vec r) {
  const Vec rest = 1.0 - r, rest2 = rest * rest;
  if (order == 0) return rest2;
  if (order == 1) return rest2 * rest2 * (1.0 + 4.0 * r);
  return rest2 * rest2 * rest2 * (1.0 + r * (6.0 + r * (35.0 / 3)));
}

// Replaces squared distances by correlations.
inline void correlate(const Correlation& c, Size count, Vec* values) {
  with_shape(c, [&c, count, values](const auto shape) {
    Size i = 0;
    if (c.taper_radius > 0) {
      const double inverse = 1 / c.taper_radius;
      for (; i < count; ++i) {
        const Vec r = min(root(values[i]) * inverse, splat(1.0));
        values[i] = shape.value(values[i]) * wendland(c.taper_order, r);
      }
    }
    for (; i + kWays <= count; i += kWays) store(values + i, shape.value(load(values + i)));
    for (; i < count; ++i) values[i] = shape.value(values[i]);
  });
}

// Works in place on 1 + c.derivatives() planes, `stride` apart, and leaves the correlation and its
// derivatives there. Plane 0 comes with squared distances. Under anisotropy, planes 2 and 3 come
// with u v and v v, for separations u along the major axis and v across it.
inline void differentiate(const Correlation& c, Size count, Vec* planes, Size stride) {
  Vec *values = planes, *slopes = planes + stride;
  Vec *by_angle = planes + 2 * c.anisotropic * stride, *by_ratio = by_angle + stride;
  for (Size i = 0; c.anisotropic && i < count; ++i) {
    const Vec inverse = 1.0 / max(values[i], splat(kTiny));
    by_angle[i] *= -c.twist * inverse;
    by_ratio[i] *= inverse;
  }
  Vec* by_smoothness = c.table_count() == 3 ? planes + c.derivatives() * stride : nullptr;
  with_shape(c, [=](const auto shape) {
    for (Size i = 0; by_smoothness && i < count; ++i)
      by_smoothness[i] = shape.by_smoothness(values[i]);
    Size i = 0;
    for (; i + kWays <= count; i += kWays) {
      const Wide squares = load(values + i), value = shape.value(squares),
                 slope = shape.slope(squares);
      store(values + i, value);
      store(slopes + i, slope);
    }
    for (; i < count; ++i) {
      slopes[i] = shape.slope(values[i]);
      values[i] = shape.value(values[i]);
    }
  });
  for (Size i = 0; c.anisotropic && i < count; ++i) {
    by_angle[i] *= slopes[i];
    by_ratio[i] *= slopes[i];
  }
}

// Squared distances between one vector of points and `count` others, held axis by axis.
FPCORE_INLINE void squared_distances(int dims, const Vec* from, const Vec* axes, Size stride,
                                     Size count, Vec* out) {
  const Vec x = from[0], y = from[1], z = from[2];
  if (dims <= 2) {  // a line has zeros on its second axis
    for (Size i = 0; i < count; ++i) {
      const Vec u = axes[i] - x, v = axes[stride + i] - y;
      out[i] = u * u + v * v;
    }
  } else {
    for (Size i = 0; i < count; ++i) {
      const Vec u = axes[i] - x, v = axes[stride + i] - y, w = axes[2 * stride + i] - z;
      out[i] = u * u + v * v + w * w;
    }
  }
}

// Fills the planes that differentiate() needs under anisotropy.
FPCORE_INLINE void cross_products(const Vec* from, const Vec* axes, Size stride, Size count,
                                  Vec* uv, Vec* vv) {
  for (Size i = 0; i < count; ++i) {
    const Vec u = axes[i] - from[0], v = axes[stride + i] - from[1];
    uv[i] = u * v;
    vv[i] = v * v;
  }
}
