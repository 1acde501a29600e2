// The direct method for Chambers-Dunstan sums (Chambers and Dunstan 1986):
//
//   S(t) = sum_u mass_u G((t - mean_u) / sd_u).
//
// There are two entry points. In normal_sums(), G is the standard normal CDF. In empirical_sums(),
// it is the empirical CDF of the sample's standardised residuals. Both take time in proportion to
// rows times thresholds. mixture.hpp describes the arrays.

// Up to kSize rows' distributions, one to a lane. A block stays in the cache while it is evaluated
// at one threshold after another.
struct DistributionBlock {
  static constexpr Size kSize = 512;
  static constexpr Size kVectors = kSize / kLanes;
  Vec mean[kVectors];
  Vec sd[kVectors];
  Vec mass[kVectors];
  Size size = 0;

  // Appends one row's distribution.
  void push(double row_mean, double row_sd, double row_mass) {
    scalars(mean)[size] = row_mean;
    scalars(sd)[size] = row_sd;
    scalars(mass)[size] = row_mass;
    ++size;
  }

  bool is_full() const { return size == kSize; }

  // Pads the block to a multiple of `multiple` vectors with rows of no mass, and returns the number
  // of vectors in use. The next push() starts a new block.
  Size close(Size multiple) {
    while (size % (multiple * kLanes) != 0) {
      push(0, 1, 0);
    }
    const Size vectors = size / kLanes;
    size = 0;
    return vectors;
  }
};

// Sums CDFs that each rise over only a few of the thresholds.
//
// Such a CDF is evaluated only in its window, the thresholds within kNormalReach standard
// deviations of its mean. Below the window it adds nothing. Above the window it adds its whole
// mass, which is recorded once, as a step, and carried upward by a cumulative sum at the end.
class WindowedSums {
 public:
  // Takes ascending thresholds (count). They are padded so that a vector can start at any of them.
  WindowedSums(const double* thresholds, Size count)
      : count_(count),
        thresholds_(thresholds, thresholds + count),
        within_windows_(count + kLanes),
        steps_(count + 1) {
    thresholds_.resize(count + kLanes, thresholds[count - 1]);
  }

  // Adds a point mass, which counts at every threshold t >= value.
  void add_point_mass(double value, double mass) {
    const Size first_reached = count_below(thresholds_.data(), count_, value);
    steps_[first_reached] += mass;
  }

  // Adds a distribution whose mass up to the threshold mean + sd * z is mass_up_to(z).
  template <class MassUpTo>
  FPCORE_INLINE void add(double mean, double sd, double mass, MassUpTo mass_up_to) {
    const double half_width = kNormalReach * sd;
    Size j = count_below(thresholds_.data(), count_, mean - half_width);
    for (; j < count_ && thresholds_[j] <= mean + half_width; j += kLanes) {
      const Vec z = (load(&thresholds_[j]) - mean) / sd;
      store(&within_windows_[j], load(&within_windows_[j]) + mass_up_to(z));
    }
    steps_[std::min(j, count_)] += mass;
  }

  // Adds the mass up to each threshold to sums (count).
  void add_to(double* sums) const {
    double mass_wholly_below = 0;
    for (Size j = 0; j < count_; ++j) {
      mass_wholly_below += steps_[j];
      sums[j] += mass_wholly_below + within_windows_[j];
    }
  }

 private:
  Size count_;
  std::vector<double> thresholds_;
  std::vector<double> within_windows_;  // the terms that were evaluated at each threshold
  std::vector<double> steps_;           // the mass that counts in full from each threshold on
};

// Adds sum_u mass_u Phi((t - mean_u) / sd_u) over a block's rows at each t, and empties the block.
inline void add_normal_block(DistributionBlock& block, RunningSums running) {
  const Size vectors = block.close(kWays);
  if (vectors == 0) {
    return;
  }
  Vec inverse_sd[DistributionBlock::kVectors];
  for (Size v = 0; v < vectors; ++v) {
    inverse_sd[v] = 1.0 / block.sd[v];
  }
  for (Size j = 0; j < running.count; ++j) {
    Wide sum{};
    for (Size v = 0; v < vectors; v += kWays) {
      const Wide z = (running.thresholds[j] - load(block.mean + v)) * load(inverse_sd + v);
      sum = sum + load(block.mass + v) * normal_cdf(z);
    }
    running.sums[j] += sum_lanes(sum.ways[0] + sum.ways[1] + sum.ways[2] + sum.ways[3]);
  }
}

// Computes mass * Phi(z), the mass of a normal row up to z standard deviations above its mean.
struct NormalMassUpTo {
  double mass;
  FPCORE_INLINE Vec operator()(Vec z) const { return mass * normal_cdf(z); }
};

// Adds the terms of a range of rows with normal errors. A wide distribution joins a block, which is
// evaluated at every threshold. A narrow one is evaluated only at the thresholds near its mean.
inline void add_normal_rows(const Distributions& distributions, RowRange rows,
                            RunningSums running) {
  // A window is 2 kNormalReach sds wide. It saves work if there are many thresholds, and it covers
  // at most a tenth of their span.
  const bool many_thresholds = running.count >= 8 * kLanes;
  const double highest = running.thresholds[running.count - 1];
  const double span = many_thresholds ? highest - running.thresholds[0] : 0;
  const double largest_narrow_sd = std::max(span / (20 * kNormalReach), kTiny);

  WindowedSums narrow(running.thresholds, running.count);
  DistributionBlock wide;
  for (Size row = rows.begin; row < rows.end; ++row) {
    const double mean = distributions.mean[row];
    const double sd = distributions.sd[row];
    const double mass = distributions.mass_of(row);
    if (sd > largest_narrow_sd) {
      wide.push(mean, sd, mass);
      if (wide.is_full()) {
        add_normal_block(wide, running);
      }
    } else if (sd > 0) {
      narrow.add(mean, sd, mass, NormalMassUpTo{mass});
    } else {
      narrow.add_point_mass(mean, mass);
    }
  }
  add_normal_block(wide, running);
  narrow.add_to(running.sums);
}

// Sets out (thresholds) to sum_u mass_u Phi((t - mean_u) / sd_u) within each group.
inline void normal_sums(const Distributions& distributions, Thresholds thresholds, double* out,
                        const Workers& workers) {
  const auto add_rows = [&](RowRange rows, RunningSums running) {
    add_normal_rows(distributions, rows, running);
  };
  sum_over_ranges(distributions.groups, thresholds, out, workers, add_rows);
}

// The empirical CDF of n standardised residuals: G(z) = #{i : residual_i <= z} / n.
//
// A binary search for each z would be slow. Instead the line is cut into equal buckets, many more
// than there are residuals, and a table tells how many residuals lie in earlier buckets. Most
// buckets hold one residual or none, so one comparison with the next residual finishes the count.
// Only a crowded bucket, which holds several, is searched.
class EmpiricalCdf {
 public:
  // Takes the residuals (size) in ascending order.
  EmpiricalCdf(const double* ascending, Size size)
      : size_(size), residuals_(ascending, ascending + size) {
    // The buckets reach at most one width beyond the central 90% of the residuals, so that an
    // outlier cannot stretch them. Whatever lies farther out falls in the first or the last.
    const double lower_5 = residuals_[size / 20];
    const double upper_5 = residuals_[size - 1 - size / 20];
    low_ = std::max(residuals_[0], 2 * lower_5 - upper_5);
    const double high = std::min(residuals_.back(), 2 * upper_5 - lower_5);
    const Size last_bucket = kBucketsPerResidual * size;
    last_bucket_ = double(last_bucket);
    buckets_per_unit_ = last_bucket_ / std::max(high - low_, 1e-200);

    earlier_.resize(last_bucket + 2);
    for (const double residual : residuals_) {
      ++earlier_[1 + bucket_of(splat(residual))[0]];
    }
    std::partial_sum(earlier_.begin(), earlier_.end(), earlier_.begin());
    for (Size bucket = 0; bucket <= last_bucket; ++bucket) {
      const bool crowded = earlier_[bucket + 1] - earlier_[bucket] > 1;
      earlier_unless_crowded_.push_back(crowded ? Index(size + 1) : earlier_[bucket]);
    }
    // The positions size and size + 1 can be looked up too. No z is at or above a NaN.
    residuals_.resize(size + 2, std::nan(""));
  }

  // Returns sum_u mass_u G(z_u), for z and mass (vectors) that come from one DistributionBlock.
  double weighted_sum(const Vec* z, const Vec* mass, Size vectors) const {
    Indices buckets[DistributionBlock::kVectors];
    for (Size v = 0; v < vectors; ++v) {
      buckets[v] = bucket_of(z[v]);
    }

    // For each z, look up the number of residuals in earlier buckets, and the next residual.
    Indices earlier_counts[DistributionBlock::kVectors];
    Vec next_residuals[DistributionBlock::kVectors];
    const Index* bucket_by_row = reinterpret_cast<Index*>(buckets);
    Index* earlier_by_row = reinterpret_cast<Index*>(earlier_counts);
    const Index* table = earlier_unless_crowded_.data();
    const double* residuals = residuals_.data();
#pragma GCC unroll 8
    for (Size row = 0; row < vectors * kLanes; ++row) {
      const Index earlier = table[bucket_by_row[row]];
      earlier_by_row[row] = earlier;
      scalars(next_residuals)[row] = residuals[earlier];
    }

    Vec sum{};
    for (Size v = 0; v < vectors; ++v) {
      const Vec earlier = __builtin_convertvector(earlier_counts[v], Vec);
      const Vec earlier_or_zero = earlier > double(size_) ? Vec{} : earlier;
      const Vec count = next_residuals[v] <= z[v] ? earlier + 1.0 : earlier_or_zero;
      sum += mass[v] * count;

      // A lane whose bucket is crowded has counted nothing so far, and needs a search.
      unsigned crowded_lanes = below(splat(double(size_)), earlier);
      while (crowded_lanes != 0) {
        const int lane = __builtin_ctz(crowded_lanes);
        const Index* bounds = &earlier_[buckets[v][lane]];
        const double* first_above =
            std::upper_bound(residuals + bounds[0], residuals + bounds[1], z[v][lane]);
        sum += Vec{mass[v][lane] * double(first_above - residuals)};
        crowded_lanes &= crowded_lanes - 1;  // This clears the lowest bit.
      }
    }
    return sum_lanes(sum) / double(size_);
  }

 private:
  static constexpr Size kBucketsPerResidual = 16;
  typedef Index Indices __attribute__((vector_size(sizeof(Index) * kLanes), may_alias));

  // Returns the bucket that each z falls in.
  FPCORE_INLINE Indices bucket_of(Vec z) const {
    const Vec position = (z - low_) * buckets_per_unit_;
    return __builtin_convertvector(min(max(position, Vec{}), splat(last_bucket_)), Indices);
  }

  Size size_;
  std::vector<double> residuals_;
  std::vector<Index> earlier_;                 // how many residuals lie in earlier buckets
  std::vector<Index> earlier_unless_crowded_;  // the same, but size + 1 for a crowded bucket
  double low_;                                 // where the first bucket begins
  double buckets_per_unit_;
  double last_bucket_;
};

// Adds sum_u mass_u G((t - mean_u) / sd_u) over a block's rows at each t, and empties the block.
inline void add_empirical_block(DistributionBlock& block, const EmpiricalCdf& residual_cdf,
                                RunningSums running) {
  const Size vectors = block.close(1);
  Vec z[DistributionBlock::kVectors];
  for (Size j = 0; j < running.count; ++j) {
    // Multiplying by 1 / sd would be quicker, but it could round z to the wrong side of a residual
    // that it should equal.
    for (Size v = 0; v < vectors; ++v) {
      z[v] = (running.thresholds[j] - block.mean[v]) / block.sd[v];
    }
    running.sums[j] += residual_cdf.weighted_sum(z, block.mass, vectors);
  }
}

// Adds the terms of a range of rows whose errors follow the empirical CDF of the residuals.
inline void add_empirical_rows(const Distributions& distributions, const EmpiricalCdf& residual_cdf,
                               RowRange rows, RunningSums running) {
  WindowedSums point_masses(running.thresholds, running.count);
  DistributionBlock block;
  for (Size row = rows.begin; row < rows.end; ++row) {
    const double mean = distributions.mean[row];
    const double sd = distributions.sd[row];
    const double mass = distributions.mass_of(row);
    if (sd > 0) {
      block.push(mean, sd, mass);
      if (block.is_full()) {
        add_empirical_block(block, residual_cdf, running);
      }
    } else {
      point_masses.add_point_mass(mean, mass);
    }
  }
  add_empirical_block(block, residual_cdf, running);
  point_masses.add_to(running.sums);
}

// Sets out (thresholds) to sum_u mass_u G((t - mean_u) / sd_u) within each group, where G is the
// empirical CDF of the ascending residuals (residual_count).
inline void empirical_sums(const Distributions& distributions, const double* residuals,
                           Size residual_count, Thresholds thresholds, double* out,
                           const Workers& workers) {
  const EmpiricalCdf residual_cdf(residuals, residual_count);
  const auto add_rows = [&](RowRange rows, RunningSums running) {
    add_empirical_rows(distributions, residual_cdf, rows, running);
  };
  sum_over_ranges(distributions.groups, thresholds, out, workers, add_rows);
}
