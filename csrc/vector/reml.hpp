// Evaluates the REML criterion of a small sample with a constant mean, for one trial covariance in
// each lane.

// Sets out (count) to -2 times the restricted log-likelihood (Patterson and Thompson 1971), with
// the partial sill profiled out and without its constant:
//
// log |V| + log(1' inv(V) 1) + (n - 1) log(r' inv(V) r).
//
// V is the correlation matrix plus the nugget ratio on its diagonal, and r holds the residuals of
// the values (n) from their generalised least squares mean. `squares` (n, n) holds squared
// distances, and each of the trials (count, 2) a range and a nugget ratio. A singular V gives
// infinity.
inline void deviances(const Correlation& c, const double* squares, const double* values, Size n,
                      const double* trials, Size count, double* out) {
  const Buffer triangle(row_start(n));
  const Buffer work(5 * n);
  Vec* diagonal = work.data();
  Vec* pivots = diagonal + n;
  Vec* inverses = pivots + n;
  Vec* ones = inverses + n;
  Vec* y = ones + n;
  for (Size first = 0; first < count; first += kLanes) {
    Vec inverse_range2{};
    Vec variance{};
    for (Size lane = 0; lane < kLanes; ++lane) {
      const double* trial = trials + 2 * std::min(first + lane, count - 1);
      inverse_range2[lane] = 1 / (trial[0] * trial[0]);
      variance[lane] = 1 + trial[1];
    }
    for (Size i = 0; i < n; ++i) {
      Vec* row = triangle.data() + row_start(i);
      for (Size j = 0; j < i; ++j) {
        row[j] = inverse_range2 * squares[i * n + j];
      }
      diagonal[i] = variance;
      ones[i] = splat(1.0);
      y[i] = splat(values[i]);
    }
    correlate(c, row_start(n), triangle.data());
    cholesky(triangle.data(), n, diagonal, pivots, inverses);
    // With V = L L', multiplying by inv(L) turns generalised least squares into ordinary.
    solve_lower(triangle.data(), inverses, n, ones);
    solve_lower(triangle.data(), inverses, n, y);

    const Vec mean_precision = dot(ones, ones, n);
    const Vec mean = dot(ones, y, n) / mean_precision;
    Vec residual_squares{};
    Vec logdet{};
    Vec product = mean_precision;
    unsigned regular_lanes = (1u << kLanes) - 1;
    for (Size i = 0; i < n; ++i) {
      const Vec residual = y[i] - mean * ones[i];
      residual_squares += residual * residual;
      regular_lanes &= below(kSingular * variance, pivots[i]);
      product *= pivots[i];
      // A product of eight pivots cannot overflow, so one logarithm serves them all.
      if (i % 8 < 7 && i < n - 1) {
        continue;
      }
      for (Size lane = 0; lane < kLanes; ++lane) {
        logdet[lane] += std::log(product[lane]);
      }
      product = splat(1.0);
    }
    for (Size lane = 0; lane < std::min<Size>(kLanes, count - first); ++lane) {
      const double deviance = logdet[lane] + (n - 1) * std::log(residual_squares[lane]);
      out[first + lane] = regular_lanes >> lane & 1 ? deviance : HUGE_VAL;
    }
  }
}
