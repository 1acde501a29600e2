// Computes the conditional distributions and the likelihood of Vecchia's (1988) approximation, in
// which each target is conditioned on a few neighbours. Each lane handles one row: a target and its
// neighbours. The derivatives and the Fisher information follow Guinness (2021).

// Builds and factors the covariance matrices of kLanes rows. Each matrix covers a row's neighbours
// and then its target, so the last row of its Cholesky factor describes the target given the
// neighbours.
//
// The matrices are divided by variance_unit, which is the partial sill unless that is zero. Plane 0
// holds their triangles, and further planes hold the derivatives of the correlations.
class RowBatch {
 public:
  RowBatch(const Conditioning& problem, bool derivatives)
      : variance_unit(problem.partial_sill > 0 ? problem.partial_sill : problem.nugget),
        problem_(problem),
        planes_(derivatives ? 1 + problem.correlation.derivatives() : 1),
        stride_(row_start(problem.m + 1)),
        triangles_(planes_ * stride_),
        axes_(kMaxDims * (problem.m + 1)),
        present_(problem.m + 1),
        diagonal_(problem.m + 1),
        pivots_(problem.m + 1),
        inverses_(problem.m + 1) {}

  // Factors the matrices of `count` rows from `first` on. Spare lanes repeat the last of them.
  void factor(Size first, Size count) {
    for (Size lane = 0; lane < kLanes; ++lane) {
      rows_[lane] = first + std::min(lane, count - 1);
    }
    const bool padded = load_coordinates();
    fill_correlations();
    // An absent neighbour is made uncorrelated with the other points, so it has no effect.
    for (Size i = 1; padded && i < size; ++i) {
      for (int plane = 0; plane < planes_; ++plane) {
        Vec* row = triangle(plane) + row_start(i);
        for (Size j = 0; j < i; ++j) {
          row[j] *= present_[i] * present_[j];
        }
      }
    }
    fill_diagonal();
    cholesky(triangle(0), size, diagonal_.data(), pivots_.data(), inverses_.data());
  }

  // Returns whether the leading `count` rows and columns of any lane's matrix are singular.
  bool singular(Size count) const {
    constexpr unsigned kAllLanes = (1u << kLanes) - 1;
    unsigned regular_lanes = kAllLanes;
    for (Size i = 0; i < count; ++i) {
      regular_lanes &= below(kSingular * diagonal_[i], pivots_[i]);
    }
    return regular_lanes != kAllLanes;
  }

  // Copies the values at each lane's points from at_sources (sources, q) and at_targets (targets,
  // q) to out (q, size), whose rows are `stride` apart. An absent neighbour gets the target's
  // values.
  void gather(const double* at_sources, const double* at_targets, Size q, Vec* out,
              Size stride) const {
    for (Size lane = 0; lane < kLanes; ++lane) {
      const Index* neighbors = problem_.neighbors + rows_[lane] * problem_.m;
      const double* own = at_targets + rows_[lane] * q;
      for (Size i = 0; i < size; ++i) {
        const bool is_neighbor = i < size - 1 && neighbors[i] != kNoNeighbor;
        const double* values = is_neighbor ? at_sources + neighbors[i] * q : own;
        for (Size k = 0; k < q; ++k) {
          scalars(out + k * stride + i)[lane] = values[k];
        }
      }
    }
  }

  Vec* triangle(int plane) const { return triangles_.data() + plane * stride_; }

  // Returns the variance of the target given its neighbours, divided by variance_unit.
  Vec variance() const { return pivots_[size - 1]; }

  // Replaces x (size) by inv(L) x.
  void solve_lower(Vec* x) const {
    FPCORE_LEVEL::solve_lower(triangle(0), inverses_.data(), size, x);
  }

  // Replaces x (count) by inv(L') x, for the leading `count` rows and columns of L.
  void solve_upper(Vec* x, Size count) const {
    FPCORE_LEVEL::solve_upper(triangle(0), inverses_.data(), count, x);
  }

  const double variance_unit;
  Size size = 0;  // the most neighbours in any lane, plus one

 private:
  // Loads the coordinates, and tells whether some lane has fewer neighbours than another.
  bool load_coordinates() {
    const Size m = problem_.m;
    Size counts[kLanes];
    for (Size lane = 0; lane < kLanes; ++lane) {
      const Index* neighbors = problem_.neighbors + rows_[lane] * m;
      counts[lane] = m;
      while (counts[lane] > 0 && neighbors[counts[lane] - 1] == kNoNeighbor) {
        --counts[lane];
      }
    }
    size = *std::max_element(counts, counts + kLanes) + 1;
    gather(problem_.sources.data, problem_.targets.data, problem_.sources.dims, axes_.data(),
           m + 1);
    if (*std::min_element(counts, counts + kLanes) + 1 == size) {
      return false;
    }
    for (Size i = 0; i < size; ++i) {
      for (Size lane = 0; lane < kLanes; ++lane) {
        scalars(&present_[i])[lane] = i < counts[lane] || i == size - 1;
      }
    }
    return true;
  }

  // Sets each point's variance: the partial sill, the nugget and any noise of its own.
  void fill_diagonal() {
    const double common = (problem_.partial_sill + problem_.nugget) / variance_unit;
    const double inverse = 1 / variance_unit;
    for (Size i = 0; i < size; ++i) {
      diagonal_[i] = splat(common);
    }
    for (Size lane = 0; problem_.noise && lane < kLanes; ++lane) {
      const Index* neighbors = problem_.neighbors + rows_[lane] * problem_.m;
      for (Size i = 0; i < size - 1 && neighbors[i] != kNoNeighbor; ++i) {
        scalars(&diagonal_[i])[lane] += inverse * problem_.noise[neighbors[i]];
      }
    }
  }

  // Fills the triangles with the correlations and their derivatives. It takes a few rows at a time,
  // so that the passes over them stay in the first-level cache.
  void fill_correlations() {
    constexpr Size kPass = 64;
    const Correlation& c = problem_.correlation;
    const Size axis = problem_.m + 1;
    Size done = 0;
    for (Size i = 1; i < size; ++i) {
      const Vec from[] = {axes_[i], axes_[axis + i], axes_[2 * axis + i]};
      const Size at = row_start(i);
      const Size end = at + i;
      squared_distances(problem_.sources.dims, from, axes_.data(), axis, i, triangle(0) + at);
      if (planes_ > 1 && c.anisotropic) {
        cross_products(from, axes_.data(), axis, i, triangle(2) + at, triangle(3) + at);
      }
      if (end - done < kPass && i < size - 1) {
        continue;
      }
      Vec* pass = triangle(0) + done;
      if (planes_ > 1) {
        differentiate(c, end - done, pass, stride_);
      } else {
        correlate(c, end - done, pass);
      }
      for (Size k = 0; problem_.partial_sill == 0 && k < end - done; ++k) {
        pass[k] = Vec{};
      }
      done = end;
    }
  }

  const Conditioning& problem_;
  const int planes_;
  const Size stride_;
  Buffer triangles_;
  Buffer axes_;
  Buffer present_;
  Buffer diagonal_;
  Buffer pivots_;
  Buffer inverses_;
  Size rows_[kLanes] = {};
};

// Returns how many rows of m neighbours make one task. It depends on m alone, so that rounding does
// not change with the number of threads.
inline Size rows_per_task(Size m) {
  if (m <= 64) {
    return 256;
  }
  return m <= 256 ? 32 : 8;
}

// Returns the rough cost of all rows, in evaluations of a covariance.
inline double work_of(const Conditioning& problem) {
  return double(problem.targets.size) * (problem.m + 1) * (problem.m + 1);
}

// Sets weights (targets, m) to the simple kriging weights inv(V) c, where V is the covariance
// matrix of a target's neighbours and c holds their covariances with it. It sets variances
// (targets) to the kriging variances. Returns false if some V is singular.
inline bool conditionals(const Conditioning& problem, double* weights, double* variances,
                         const Workers& workers) {
  const Size m = problem.m;
  std::atomic<bool> all_regular{true};
  const auto task = [&](Size begin, Size end) {
    RowBatch batch(problem, false);
    for (Size first = begin; first < end; first += kLanes) {
      const Size count = std::min(kLanes, end - first);
      batch.factor(first, count);
      const Size last = batch.size - 1;
      if (batch.singular(last)) {
        all_regular = false;
      }
      // The factor's last row is inv(L) c, so one back substitution gives the weights.
      Vec* row = batch.triangle(0) + row_start(last);
      batch.solve_upper(row, last);
      for (Size lane = 0; lane < count; ++lane) {
        variances[first + lane] =
            batch.variance_unit * std::max(0.0, double{batch.variance()[lane]});
        double* out = weights + (first + lane) * m;
        for (Size i = 0; i < m; ++i) {
          out[i] = i < last ? row[i][lane] : 0;
        }
      }
    }
  };
  workers.run_ranges(problem.targets.size, rows_per_task(m), work_of(problem), task);
  return all_regular;
}

// Adds up the terms of LikelihoodSums over rows, lane by lane (Guinness 2021).
//
// Let V = L L' be a row's covariance matrix, and b the last row of inv(L). Then z = b'Z holds the
// target's standardised kriging errors in the q columns Z, and adds z z' to the Gram matrix. For
// each of the k parameters, the derivatives and the information follow from t = inv(L) dV b, where
// dV is the derivative of V.
class LikelihoodAccumulator {
 public:
  LikelihoodAccumulator(const Conditioning& problem, Size q, Size k)
      : problem_(problem),
        q_(q),
        k_(k),
        stride_(problem.m + 1),
        batch_(problem, k > 0),
        columns_(q * stride_),
        b_(stride_),
        t_(k * stride_),
        z_(q),
        gram_(q * q),
        d_logdet_(k),
        d_gram_(k * q * q),
        information_(k * k) {}

  // Adds the terms of `count` rows from `first` on, given the columns at the sources (sources, q)
  // and at the targets (targets, q).
  void add(Size first, Size count, const double* at_sources, const double* at_targets) {
    batch_.factor(first, count);
    const Size size = batch_.size;
    singular_ |= batch_.singular(size);
    if (singular_) {
      return;
    }
    Vec used_lanes{};
    for (Size lane = 0; lane < count; ++lane) {
      used_lanes[lane] = 1;
      // Variances lie between kSingular and 1 times the diagonal, so many can share one logarithm.
      variance_product_ *= batch_.variance()[lane];
      if (variance_product_ < 1e-100 || variance_product_ > 1e100) {
        logdet_ += std::log(variance_product_);
        variance_product_ = 1;
      }
    }
    rows_ += count;
    for (Size i = 0; i < size; ++i) {
      b_[i] = i == size - 1 ? used_lanes : Vec{};
    }
    batch_.solve_upper(b_.data(), size);
    batch_.gather(at_sources, at_targets, q_, columns_.data(), stride_);
    for (Size c = 0; c < q_; ++c) {
      z_[c] = dot(b_.data(), &columns_[c * stride_], size);
      for (Size d = 0; d <= c; ++d) {
        gram_[c * q_ + d] += z_[c] * z_[d];
      }
    }
    if (k_ > 0) {
      add_derivatives(used_lanes);
    }
  }

  // Adds the totals over the lanes to `sums`, and undoes the division by variance_unit.
  void add_to(LikelihoodSums& sums) const {
    const double variance_unit = batch_.variance_unit;
    sums.singular |= singular_;
    sums.logdet += logdet_ + std::log(variance_product_) + rows_ * std::log(variance_unit);
    for (Size c = 0; c < q_; ++c) {
      for (Size d = 0; d < q_; ++d) {
        sums.gram[c * q_ + d] +=
            sum_lanes(gram_[std::max(c, d) * q_ + std::min(c, d)]) / variance_unit;
      }
    }
    for (Size j = 0; j < k_; ++j) {
      sums.d_logdet[j] += sum_lanes(d_logdet_[j]);
    }
    for (Size j = 0; j < k_ * q_ * q_; ++j) {
      sums.d_gram[j] += sum_lanes(d_gram_[j]) / variance_unit;
    }
    for (Size j = 0; j < k_; ++j) {
      for (Size l = 0; l < k_; ++l) {
        sums.information[j * k_ + l] +=
            sum_lanes(information_[std::max(j, l) * k_ + std::min(j, l)]);
      }
    }
  }

 private:
  // Returns the vector t (size) of parameter j: 0 is the partial sill, and 1 the nugget.
  Vec* t(Size j) const { return t_.data() + j * stride_; }

  // Adds the present batch's terms of d_logdet, d_gram and the information. `used_lanes` is 1 in
  // the lanes that hold a row, and 0 in the spare ones.
  void add_derivatives(Vec used_lanes) {
    const Size size = batch_.size;
    const Size last = size - 1;
    const double inverse = 1 / batch_.variance_unit;
    const double nugget = problem_.nugget;
    for (Size i = 0; i < size; ++i) {
      t(1)[i] = b_[i] * inverse;
    }
    for (Size j = 2; j < k_; ++j) {
      multiply_symmetric(batch_.triangle(j - 1), size, b_.data(), t(j));
    }
    for (Size j = 1; j < k_; ++j) {
      batch_.solve_lower(t(j));
    }
    // Putting V = partial_sill C + nugget I itself for dV gives the last unit vector as t. So the
    // partial sill's t follows from the nugget's, with no further solve.
    for (Size i = 0; i < size; ++i) {
      t(0)[i] = ((i == last ? used_lanes : Vec{}) - nugget * t(1)[i]) * inverse;
    }

    for (Size j = 0; j < k_; ++j) {
      d_logdet_[j] += t(j)[last];
      for (Size l = 0; l <= j; ++l) {
        information_[j * k_ + l] += dot(t(j), t(l), last) + 0.5 * t(j)[last] * t(l)[last];
      }
    }
    // From here on, t holds minus the derivative of b.
    for (Size j = 1; j < k_; ++j) {
      t(j)[last] *= 0.5;
      batch_.solve_upper(t(j), size);
    }
    for (Size i = 0; i < size; ++i) {
      t(0)[i] = (0.5 * b_[i] - nugget * t(1)[i]) * inverse;
    }
    for (Size j = 0; j < k_; ++j) {
      for (Size c = 0; c < q_; ++c) {
        const Vec change = dot(t(j), &columns_[c * stride_], size);
        for (Size d = 0; d < q_; ++d) {
          d_gram_[(j * q_ + c) * q_ + d] -= change * z_[d];
        }
      }
    }
  }

  const Conditioning& problem_;
  const Size q_;
  const Size k_;
  const Size stride_;
  RowBatch batch_;
  Buffer columns_;
  Buffer b_;
  Buffer t_;
  Buffer z_;
  Buffer gram_;
  Buffer d_logdet_;
  Buffer d_gram_;
  Buffer information_;
  bool singular_ = false;
  double logdet_ = 0;
  double variance_product_ = 1;
  double rows_ = 0;
};

// Returns the terms of the log-likelihood, summed over all rows, for source_columns (sources, q)
// and target_columns (targets, q). Derivatives need a positive partial sill.
inline LikelihoodSums likelihood(const Conditioning& problem, const double* source_columns,
                                 const double* target_columns, Size q, bool derivatives,
                                 const Workers& workers) {
  constexpr Size kMostTasks = 512;  // This bounds the memory of the partial sums.
  const Size k = derivatives ? 2 + problem.correlation.derivatives() : 0;
  const Size n = problem.targets.size;
  const Size step = std::max(rows_per_task(problem.m), ceil_div(n, 8 * kMostTasks) * 8);
  std::vector<LikelihoodSums> partial_sums(ceil_div(n, step), LikelihoodSums(q, k));
  workers.run_ranges(n, step, work_of(problem), [&](Size begin, Size end) {
    LikelihoodAccumulator sums(problem, q, k);
    for (Size first = begin; first < end; first += kLanes) {
      sums.add(first, std::min(kLanes, end - first), source_columns, target_columns);
    }
    sums.add_to(partial_sums[begin / step]);
  });
  LikelihoodSums total(q, k);
  for (const LikelihoodSums& part : partial_sums) {
    total += part;
  }
  return total;
}

// Goes through the rows in `order` (n), and adds to each one's values (n, q) the weights (n, m)
// times the values of its neighbours (n, m). This forward substitution turns independent
// innovations into a draw of the field.
inline void substitute(const Index* order, const Index* neighbors, const double* weights, Size n,
                       Size m, double* values, Size q, const Workers& workers) {
  // The order jumps about in memory, so rows are fetched this many steps before they are needed.
  constexpr Size kAhead = 8;
  workers.run_ranges(n, 4096, 0, [&](Size begin, Size end) {
    for (Size rank = begin; rank < end; ++rank) {
      const Size row = order[rank];
      const Size later = order[std::min(rank + kAhead, n - 1)];
      for (Size j = 0; j < m; j += 8) {
        __builtin_prefetch(neighbors + later * m + j);
        __builtin_prefetch(weights + later * m + j);
      }
      for (Size j = row * m; j < (row + 1) * m && neighbors[j] != kNoNeighbor; ++j) {
        const double weight = weights[j];
        const double* from = values + neighbors[j] * q;
        for (Size c = 0; c < q; ++c) {
          values[row * q + c] += weight * from[c];
        }
      }
    }
  });
}
