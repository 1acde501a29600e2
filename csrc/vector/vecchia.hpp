// Vecchia's conditional distributions, one row to a lane.
// The derivatives and the information follow Guinness (2021), Statistics and Computing 31, 25.

// The covariance matrices of kLanes rows, each of its neighbours and then its target, factored.
// They are divided by the partial sill, unless that is zero.
class Batch {
 public:
  Batch(const Conditioning& problem, bool derivatives)
      : unit(problem.partial_sill > 0 ? problem.partial_sill : problem.nugget),
        problem_(problem),
        planes_(derivatives ? 1 + problem.correlation.derivatives() : 1),
        stride_(row_start(problem.m + 1)),
        triangles_(planes_ * stride_),
        axes_(kMaxDims * (problem.m + 1)),
        present_(problem.m + 1),
        diagonal_(problem.m + 1),
        pivots_(problem.m + 1),
        inverses_(problem.m + 1) {}

  // Spare lanes repeat the last row.
  void factor(Size first, Size count) {
    for (Size lane = 0; lane < kLanes; ++lane) rows_[lane] = first + std::min(lane, count - 1);
    const bool padded = place();
    assemble();
    for (Size i = 1; padded && i < size; ++i) {
      for (int plane = 0; plane < planes_; ++plane) {
        Vec* row = triangle(plane) + row_start(i);
        for (Size j = 0; j < i; ++j) row[j] *= present_[i] * present_[j];
      }
    }
    fill_diagonal();
    cholesky(triangle(0), size, diagonal_.data(), pivots_.data(), inverses_.data());
  }

  // Whether the leading `count` rows of any lane's matrix are singular.
  bool singular(Size count) const {
    unsigned sound = (1u << kLanes) - 1;
    for (Size i = 0; i < count; ++i) sound &= below(kSingular * diagonal_[i], pivots_[i]);
    return sound != (1u << kLanes) - 1;
  }

  // out (q, size): the values at each lane's points. An absent neighbour gets some finite value.
  void gather(const double* at_sources, const double* at_targets, Size q, Vec* out,
              Size stride) const {
    for (Size lane = 0; lane < kLanes; ++lane) {
      const Index* neighbors = problem_.neighbors + rows_[lane] * problem_.m;
      const double* own = at_targets + rows_[lane] * q;
      for (Size i = 0; i < size; ++i) {
        const bool other = i < size - 1 && neighbors[i] != kNoNeighbor;
        const double* values = other ? at_sources + neighbors[i] * q : own;
        for (Size k = 0; k < q; ++k) scalars(out + k * stride + i)[lane] = values[k];
      }
    }
  }

  Vec* triangle(int plane) const { return triangles_.data() + plane * stride_; }
  Vec variance() const { return pivots_[size - 1]; }  // of the target, given its neighbours
  void solve_lower(Vec* x) const {
    FPCORE_LEVEL::solve_lower(triangle(0), inverses_.data(), size, x);
  }
  void solve_upper(Vec* x, Size count) const {
    FPCORE_LEVEL::solve_upper(triangle(0), inverses_.data(), count, x);
  }

  const double unit;
  Size size = 0;  // the most neighbours in any lane, plus one

 private:
  // Loads the coordinates, and tells whether some lane has fewer neighbours than another.
  bool place() {
    const Size m = problem_.m;
    Size counts[kLanes];
    for (Size lane = 0; lane < kLanes; ++lane) {
      const Index* neighbors = problem_.neighbors + rows_[lane] * m;
      for (counts[lane] = m; counts[lane] > 0 && neighbors[counts[lane] - 1] == kNoNeighbor;) {
        --counts[lane];
      }
    }
    size = *std::max_element(counts, counts + kLanes) + 1;
    gather(problem_.sources.data, problem_.targets.data, problem_.sources.dims, axes_.data(),
           m + 1);
    if (*std::min_element(counts, counts + kLanes) + 1 == size) return false;
    for (Size i = 0; i < size; ++i) {
      for (Size lane = 0; lane < kLanes; ++lane) {
        scalars(&present_[i])[lane] = i < counts[lane] || i == size - 1;
      }
    }
    return true;
  }

  void fill_diagonal() {
    const double common = (problem_.partial_sill + problem_.nugget) / unit, inverse = 1 / unit;
    for (Size i = 0; i < size; ++i) diagonal_[i] = splat(common);
    for (Size lane = 0; problem_.noise && lane < kLanes; ++lane) {
      const Index* neighbors = problem_.neighbors + rows_[lane] * problem_.m;
      for (Size i = 0; i < size - 1 && neighbors[i] != kNoNeighbor; ++i) {
        scalars(&diagonal_[i])[lane] += inverse * problem_.noise[neighbors[i]];
      }
    }
  }

  // A few rows at a time, so that the passes over them stay in the first-level cache.
  void assemble() {
    constexpr Size kPass = 64;
    const Correlation& c = problem_.correlation;
    const Size axis = problem_.m + 1;
    Size done = 0;
    for (Size i = 1; i < size; ++i) {
      const Vec from[] = {axes_[i], axes_[axis + i], axes_[2 * axis + i]};
      const Size at = row_start(i), end = at + i;
      squared_distances(problem_.sources.dims, from, axes_.data(), axis, i, triangle(0) + at);
      if (planes_ > 1 && c.anisotropic) {
        cross_products(from, axes_.data(), axis, i, triangle(2) + at, triangle(3) + at);
      }
      if (end - done < kPass && i < size - 1) continue;
      Vec* pass = triangle(0) + done;
      if (planes_ > 1) {
        differentiate(c, end - done, pass, stride_);
      } else {
        correlate(c, end - done, pass);
      }
      for (Size k = 0; problem_.partial_sill == 0 && k < end - done; ++k) pass[k] = Vec{};
      done = end;
    }
  }

  const Conditioning& problem_;
  const int planes_;
  const Size stride_;
  Buffer triangles_, axes_, present_, diagonal_, pivots_, inverses_;
  Size rows_[kLanes] = {};
};

// A function of m alone, so that sums do not depend on the number of threads.
inline Size rows_per_task(Size m) { return m <= 64 ? 256 : m <= 256 ? 32 : 8; }

inline double work_of(const Conditioning& problem) {
  return double(problem.targets.size) * (problem.m + 1) * (problem.m + 1);
}

inline bool conditionals(const Conditioning& problem, double* weights, double* variances,
                         const Workers& workers) {
  const Size m = problem.m;
  std::atomic<bool> sound{true};
  const auto task = [&](Size begin, Size end) {
    Batch batch(problem, false);
    for (Size first = begin; first < end; first += kLanes) {
      const Size count = std::min(kLanes, end - first);
      batch.factor(first, count);
      const Size last = batch.size - 1;
      if (batch.singular(last)) sound = false;
      Vec* row = batch.triangle(0) + row_start(last);
      batch.solve_upper(row, last);
      for (Size lane = 0; lane < count; ++lane) {
        variances[first + lane] = batch.unit * std::max(0.0, double{batch.variance()[lane]});
        double* out = weights + (first + lane) * m;
        for (Size i = 0; i < m; ++i) out[i] = i < last ? row[i][lane] : 0;
      }
    }
  };
  workers.run_ranges(problem.targets.size, rows_per_task(m), work_of(problem), task);
  return sound;
}

// The sums of LikelihoodSums, lane by lane. With b the last row of inv(L), a row's whitened
// columns are z = b'Z, and each parameter's terms follow from t = inv(L) dV b.
class LaneSums {
 public:
  LaneSums(const Conditioning& problem, Size q, Size k)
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

  void add(Size first, Size count, const double* at_sources, const double* at_targets) {
    batch_.factor(first, count);
    const Size size = batch_.size;
    singular_ |= batch_.singular(size);
    if (singular_) return;
    Vec live{};
    for (Size lane = 0; lane < count; ++lane) {
      live[lane] = 1;
      // Variances lie between kSingular and 1 times the diagonal: a logarithm serves many.
      product_ *= batch_.variance()[lane];
      if (product_ < 1e-100 || product_ > 1e100) logdet_ += std::log(std::exchange(product_, 1.0));
    }
    rows_ += count;
    for (Size i = 0; i < size; ++i) b_[i] = i == size - 1 ? live : Vec{};
    batch_.solve_upper(b_.data(), size);
    batch_.gather(at_sources, at_targets, q_, columns_.data(), stride_);
    for (Size c = 0; c < q_; ++c) {
      z_[c] = dot(b_.data(), &columns_[c * stride_], size);
      for (Size d = 0; d <= c; ++d) gram_[c * q_ + d] += z_[c] * z_[d];
    }
    if (k_ > 0) add_derivatives(live);
  }

  void add_to(LikelihoodSums& sums) const {
    const double unit = batch_.unit;
    sums.singular |= singular_;
    sums.logdet += logdet_ + std::log(product_) + rows_ * std::log(unit);
    for (Size c = 0; c < q_; ++c) {
      for (Size d = 0; d < q_; ++d) {
        sums.gram[c * q_ + d] += sum_lanes(gram_[std::max(c, d) * q_ + std::min(c, d)]) / unit;
      }
    }
    for (Size j = 0; j < k_; ++j) sums.d_logdet[j] += sum_lanes(d_logdet_[j]);
    for (Size j = 0; j < k_ * q_ * q_; ++j) sums.d_gram[j] += sum_lanes(d_gram_[j]) / unit;
    for (Size j = 0; j < k_; ++j) {
      for (Size l = 0; l < k_; ++l) {
        sums.information[j * k_ + l] +=
            sum_lanes(information_[std::max(j, l) * k_ + std::min(j, l)]);
      }
    }
  }

 private:
  Vec* t(Size j) const { return t_.data() + j * stride_; }

  void add_derivatives(Vec live) {
    const Size size = batch_.size, last = size - 1;
    const double inverse = 1 / batch_.unit, nugget = problem_.nugget;
    for (Size i = 0; i < size; ++i) t(1)[i] = b_[i] * inverse;
    for (Size j = 2; j < k_; ++j) multiply_symmetric(batch_.triangle(j - 1), size, b_.data(), t(j));
    for (Size j = 1; j < k_; ++j) batch_.solve_lower(t(j));
    // V = partial_sill C + nugget I has t = e_last, which gives the partial sill's t for free.
    for (Size i = 0; i < size; ++i)
      t(0)[i] = ((i == last ? live : Vec{}) - nugget * t(1)[i]) * inverse;

    for (Size j = 0; j < k_; ++j) {
      d_logdet_[j] += t(j)[last];
      for (Size l = 0; l <= j; ++l) {
        information_[j * k_ + l] += dot(t(j), t(l), last) + 0.5 * t(j)[last] * t(l)[last];
      }
    }
    for (Size j = 1; j < k_; ++j) {  // t becomes minus the derivative of b
      t(j)[last] *= 0.5;
      batch_.solve_upper(t(j), size);
    }
    for (Size i = 0; i < size; ++i) t(0)[i] = (0.5 * b_[i] - nugget * t(1)[i]) * inverse;
    for (Size j = 0; j < k_; ++j) {
      for (Size c = 0; c < q_; ++c) {
        const Vec change = dot(t(j), &columns_[c * stride_], size);
        for (Size d = 0; d < q_; ++d) d_gram_[(j * q_ + c) * q_ + d] -= change * z_[d];
      }
    }
  }

  const Conditioning& problem_;
  const Size q_, k_, stride_;
  Batch batch_;
  Buffer columns_, b_, t_, z_, gram_, d_logdet_, d_gram_, information_;
  bool singular_ = false;
  double logdet_ = 0, product_ = 1, rows_ = 0;
};

// Derivatives need a positive partial sill.
inline LikelihoodSums likelihood(const Conditioning& problem, const double* source_columns,
                                 const double* target_columns, Size q, bool derivatives,
                                 const Workers& workers) {
  constexpr Size kMostTasks = 512;  // bounds the memory of the partial sums
  const Size k = derivatives ? 2 + problem.correlation.derivatives() : 0, n = problem.targets.size;
  const Size step = std::max(rows_per_task(problem.m), ceil_div(n, 8 * kMostTasks) * 8);
  std::vector<LikelihoodSums> parts(ceil_div(n, step), LikelihoodSums(q, k));
  workers.run_ranges(n, step, work_of(problem), [&](Size begin, Size end) {
    LaneSums sums(problem, q, k);
    for (Size first = begin; first < end; first += kLanes) {
      sums.add(first, std::min(kLanes, end - first), source_columns, target_columns);
    }
    sums.add_to(parts[begin / step]);
  });
  LikelihoodSums total(q, k);
  for (const LikelihoodSums& part : parts) total += part;
  return total;
}

inline void substitute(const Index* order, const Index* neighbors, const double* weights, Size n,
                       Size m, double* values, Size q, const Workers& workers) {
  constexpr Size kAhead = 8;  // the order jumps about in memory
  workers.run_ranges(n, 4096, 0, [&](Size begin, Size end) {
    for (Size rank = begin; rank < end; ++rank) {
      const Size row = order[rank], later = order[std::min(rank + kAhead, n - 1)];
      for (Size j = 0; j < m; j += 8) {
        __builtin_prefetch(neighbors + later * m + j);
        __builtin_prefetch(weights + later * m + j);
      }
      for (Size j = row * m; j < (row + 1) * m && neighbors[j] != kNoNeighbor; ++j) {
        const double weight = weights[j], *from = values + neighbors[j] * q;
        for (Size c = 0; c < q; ++c) values[row * q + c] += weight * from[c];
      }
    }
  });
}
