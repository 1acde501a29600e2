// The REML criterion of a small sample with a constant mean, one covariance to a lane.

inline void deviances(const Correlation& c, const double* squares, const double* values, Size n,
                      const double* trials, Size count, double* out) {
  const Buffer triangle(row_start(n)), work(5 * n);
  Vec *diagonal = work.data(), *pivots = diagonal + n, *inverses = pivots + n;
  Vec *ones = inverses + n, *y = ones + n;
  for (Size first = 0; first < count; first += kLanes) {
    Vec shrink{}, own{};
    for (Size lane = 0; lane < kLanes; ++lane) {
      const double* trial = trials + 2 * std::min(first + lane, count - 1);
      shrink[lane] = 1 / (trial[0] * trial[0]), own[lane] = 1 + trial[1];
    }
    for (Size i = 0; i < n; ++i) {
      Vec* row = triangle.data() + row_start(i);
      for (Size j = 0; j < i; ++j) row[j] = shrink * squares[i * n + j];
      diagonal[i] = own, ones[i] = splat(1.0), y[i] = splat(values[i]);
    }
    correlate(c, row_start(n), triangle.data());
    cholesky(triangle.data(), n, diagonal, pivots, inverses);
    solve_lower(triangle.data(), inverses, n, ones);
    solve_lower(triangle.data(), inverses, n, y);

    const Vec size = dot(ones, ones, n), mean = dot(ones, y, n) / size;
    Vec sum{}, logdet{}, product = size;
    unsigned sound = (1u << kLanes) - 1;
    for (Size i = 0; i < n; ++i) {
      const Vec residual = y[i] - mean * ones[i];
      sum += residual * residual;
      sound &= below(kSingular * own, pivots[i]);
      product *= pivots[i];
      if (i % 8 < 7 && i < n - 1) continue;  // eight pivots cannot overflow
      for (Size lane = 0; lane < kLanes; ++lane) logdet[lane] += std::log(product[lane]);
      product = splat(1.0);
    }
    for (Size lane = 0; lane < std::min<Size>(kLanes, count - first); ++lane) {
      const double value = logdet[lane] + (n - 1) * std::log(sum[lane]);
      out[first + lane] = sound >> lane & 1 ? value : HUGE_VAL;
    }
  }
}
