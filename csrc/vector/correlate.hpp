// From squared distances to correlations, on buffers that fit the first-level cache.
// Every kernel goes through here, so the choice of family costs one branch per buffer.

// A table's function at x (see correlation.hpp), without its factor exp(-x).
FPCORE_INLINE Vec look_up(const double* table, Vec x) {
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
  return polynomial<kTableTerms>(terms, within);
}

// Replaces each x (for the Gaussian, x^2) by the correlation. The slope is -x dC/dx, which is the
// derivative by log range.
template <Family kFamily, bool kSlopes>
void evaluate(const Correlation& c, Size count, Vec* values, Vec* slopes) {
  const Vec horizon = splat(kFamily == Family::kSpherical ? 1.0 : c.horizon);
  const double* tables = c.tables.data();
#pragma GCC unroll 2
  for (Size i = 0; i < count; ++i) {
    const Vec x = min(values[i], horizon);
    Vec value, slope;
    if constexpr (kFamily == Family::kSpherical) {
      value = (1.0 - x) * (1.0 - x) * (1.0 + 0.5 * x);
      slope = 1.5 * x * (1.0 - x * x);
    } else {
      const Vec decay = x < horizon ? exp_negative(x) : Vec{};
      if constexpr (kFamily == Family::kExponential) {
        value = decay;
        slope = x * decay;
      } else if constexpr (kFamily == Family::kGaussian) {
        value = decay;
        slope = 2.0 * x * decay;
      } else if constexpr (kFamily == Family::kMatern32) {
        value = (1.0 + x) * decay;
        slope = x * x * decay;
      } else if constexpr (kFamily == Family::kMatern52) {
        value = (1.0 + x * (1.0 + x * (1.0 / 3))) * decay;
        slope = x * x * (1.0 / 3) * (1.0 + x) * decay;
      } else {
        value = x > 0.0 ? look_up(tables, x) * decay : splat(1.0);
        if constexpr (kSlopes) slope = x > 0.0 ? look_up(tables + kTableSize, x) * decay : Vec{};
      }
    }
    values[i] = value;
    if constexpr (kSlopes) slopes[i] = slope;
  }
}

template <bool kSlopes>
void evaluate(const Correlation& c, Size count, Vec* values, Vec* slopes) {
  switch (c.family) {
    case Family::kDistance:
      return;
    case Family::kExponential:
      return evaluate<Family::kExponential, kSlopes>(c, count, values, slopes);
    case Family::kGaussian:
      return evaluate<Family::kGaussian, kSlopes>(c, count, values, slopes);
    case Family::kSpherical:
      return evaluate<Family::kSpherical, kSlopes>(c, count, values, slopes);
    case Family::kMatern32:
      return evaluate<Family::kMatern32, kSlopes>(c, count, values, slopes);
    case Family::kMatern52:
      return evaluate<Family::kMatern52, kSlopes>(c, count, values, slopes);
    case Family::kTable:
      return evaluate<Family::kTable, kSlopes>(c, count, values, slopes);
  }
}

// The argument that evaluate() takes.
inline void scale_distances(const Correlation& c, Size count, const Vec* squares, Vec* out) {
  const double scale = c.scale;
  if (c.family == Family::kGaussian) {
    for (Size i = 0; i < count; ++i) out[i] = squares[i] * (scale * scale);
  } else if (c.radius > 0) {
    const double diameter = 2 * c.radius, inverse = 1 / diameter;
    for (Size i = 0; i < count; ++i) {
      out[i] = arcsine(min(root(squares[i]) * inverse, splat(1.0))) * (diameter * scale);
    }
  } else {
#pragma GCC unroll 2
    for (Size i = 0; i < count; ++i) out[i] = root(squares[i]) * scale;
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

inline void correlate_tapered(const Correlation& c, Size count, const Vec* squares, Vec* out) {
  constexpr Size kPass = 32;
  const double inverse = 1 / c.taper_radius;
  for (Size first = 0; first < count; first += kPass) {
    const Size size = std::min(kPass, count - first);
    Vec tapers[kPass];
    for (Size i = 0; i < size; ++i) {
      tapers[i] = wendland(c.taper_order, min(root(squares[first + i]) * inverse, splat(1.0)));
    }
    scale_distances(c, size, squares + first, out + first);
    evaluate<false>(c, size, out + first, nullptr);
    for (Size i = 0; i < size; ++i) out[first + i] *= tapers[i];
  }
}

// `squares` and `out` may be the same.
inline void correlate(const Correlation& c, Size count, const Vec* squares, Vec* out) {
  if (c.taper_radius > 0) return correlate_tapered(c, count, squares, out);
  scale_distances(c, count, squares, out);
  evaluate<false>(c, count, out, nullptr);
}

// Works in place on 1 + c.derivatives() planes, `stride` apart, and leaves the correlation and its
// derivatives there. Plane 0 comes with squared distances. Under anisotropy, planes 2 and 3 come
// with u v and v v, for separations u along the major axis and v across it.
inline void differentiate(const Correlation& c, Size count, Vec* planes, Size stride) {
  Vec *values = planes, *slopes = planes + stride;
  Vec *by_angle = planes + 2 * c.anisotropic * stride, *by_ratio = by_angle + stride;
  for (Size i = 0; c.anisotropic && i < count; ++i) {
    const Vec inverse = 1.0 / max(values[i], splat(1e-300));
    by_angle[i] *= -c.twist * inverse;
    by_ratio[i] *= inverse;
  }
  scale_distances(c, count, values, values);
  if (c.table_count() == 3) {
    Vec* by_smoothness = planes + c.derivatives() * stride;
    for (Size i = 0; i < count; ++i) {
      const Vec x = min(values[i], splat(c.horizon));
      const Vec decay = x < c.horizon ? exp_negative(x) : Vec{};
      by_smoothness[i] = x > 0.0 ? look_up(c.table(2), x) * decay : Vec{};
    }
  }
  evaluate<true>(c, count, values, slopes);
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
