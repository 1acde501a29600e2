// Distribution functions of mixtures, summed law by law.

// Up to kSize laws side by side, padded with ones of no mass.
struct LawBlock {
  static constexpr Size kSize = 512;
  Vec mean[kSize / kLanes], sd[kSize / kLanes], mass[kSize / kLanes];
  Size size = 0;

  bool push(double m, double s, double weight) {
    scalars(mean)[size] = m, scalars(sd)[size] = s, scalars(mass)[size] = weight;
    return ++size == kSize;
  }

  // Returns the vectors in use, and starts afresh.
  Size close(Size multiple) {
    while (size % (multiple * kLanes) != 0) push(0, 1, 0);
    return std::exchange(size, 0) / kLanes;
  }
};

// Sums of laws that each rise over a few of the thresholds only.
class Windows {
 public:
  Windows(const double* at, Size count)
      : count_(count), at_(at, at + count), rises_(count + kLanes), steps_(count + 1) {
    at_.resize(count + kLanes, at[count - 1]);
  }

  void add_point(double value, double mass) {
    steps_[count_below(at_.data(), count_, value)] += mass;
  }

  // rise(z) is the law's mass up to mean + sd * z.
  template <class Rise>
  FPCORE_INLINE void add(double mean, double sd, double mass, Rise rise) {
    const double reach = kNormalReach * sd;
    Size j = count_below(at_.data(), count_, mean - reach);
    for (; j < count_ && at_[j] <= mean + reach; j += kLanes) {
      const Vec z = (load(&at_[j]) - mean) / sd;
      store(&rises_[j], load(&rises_[j]) + rise(z));
    }
    steps_[std::min(j, count_)] += mass;
  }

  void add_to(double* sums) const {
    double passed = 0;
    for (Size j = 0; j < count_; ++j) sums[j] += (passed += steps_[j]) + rises_[j];
  }

 private:
  Size count_;
  std::vector<double> at_, rises_, steps_;
};

inline void add_normal_block(LawBlock& block, const double* at, Size count, double* sums) {
  const Size vectors = block.close(kWays);
  Vec inverse[LawBlock::kSize / kLanes];
  for (Size v = 0; v < vectors; ++v) inverse[v] = 1.0 / block.sd[v];
  for (Size j = 0; j < count && vectors > 0; ++j) {
    Wide sum{};
    for (Size v = 0; v < vectors; v += kWays) {
      const Wide z = (at[j] - load(block.mean + v)) * load(inverse + v);
      sum = sum + load(block.mass + v) * normal_cdf(z);
    }
    sums[j] += sum_lanes(sum.ways[0] + sum.ways[1] + sum.ways[2] + sum.ways[3]);
  }
}

struct NormalRise {
  double mass;
  FPCORE_INLINE Vec operator()(Vec z) const { return mass * normal_cdf(z); }
};

inline void add_normal_laws(const Laws& laws, Size begin, Size end, const double* at, Size count,
                            double* sums) {
  // A law is narrow if it rises over about a tenth of many thresholds, or less.
  const double span = count >= 8 * kLanes ? at[count - 1] - at[0] : 0;
  const double narrow = std::max(span / (20 * kNormalReach), kTiny);
  Windows windows(at, count);
  LawBlock block;
  for (Size i = begin; i < end; ++i) {
    const double mean = laws.mean[i], sd = laws.sd[i], mass = laws.mass_of(i);
    if (sd > narrow) {
      if (block.push(mean, sd, mass)) add_normal_block(block, at, count, sums);
    } else if (sd > 0) {
      windows.add(mean, sd, mass, NormalRise{mass});
    } else {
      windows.add_point(mean, mass);
    }
  }
  add_normal_block(block, at, count, sums);
  windows.add_to(sums);
}

inline void normal_sums(const Laws& laws, Thresholds at, double* out, const Workers& workers) {
  sum_shares(laws.groups, at, out, workers,
             [&](auto... share) { add_normal_laws(laws, share...); });
}

// Counts the residuals up to a score. Equal buckets lead to its place among them, so that nearly
// every count takes one comparison.
class Ecdf {
 public:
  Ecdf(const double* ascending, Size size) : size_(size), values_(ascending, ascending + size) {
    const double from = values_[size / 20], to = values_[size - 1 - size / 20];
    low_ = std::max(values_[0], 2 * from - to), last_ = double(16 * size);
    scale_ = last_ / std::max(std::min(values_.back(), 2 * to - from) - low_, 1e-200);
    firsts_.resize(16 * size + 2);
    for (const double value : values_) ++firsts_[1 + bucket(splat(value))[0]];
    std::partial_sum(firsts_.begin(), firsts_.end(), firsts_.begin());
    for (Size b = 0; b <= 16 * size; ++b) {
      leads_.push_back(firsts_[b + 1] - firsts_[b] > 1 ? Index(size + 1) : firsts_[b]);
    }
    values_.resize(size + 2, std::nan(""));
  }

  // The sum of mass times the share of the residuals up to z, over a LawBlock's vectors.
  double sum(const Vec* z, const Vec* mass, Size vectors) const {
    Indices buckets[LawBlock::kSize / kLanes], leads[LawBlock::kSize / kLanes];
    Vec rivals[LawBlock::kSize / kLanes], sum{};
    for (Size v = 0; v < vectors; ++v) buckets[v] = bucket(z[v]);
    const Index *in = reinterpret_cast<Index*>(buckets), *table = leads_.data();
    const double* values = values_.data();
#pragma GCC unroll 8
    for (Size i = 0; i < vectors * kLanes; ++i) {
      scalars(rivals)[i] = values[reinterpret_cast<Index*>(leads)[i] = table[in[i]]];
    }
    for (Size v = 0; v < vectors; ++v) {
      const Vec lead = __builtin_convertvector(leads[v], Vec);
      sum += mass[v] * (rivals[v] <= z[v] ? lead + 1.0 : lead > double(size_) ? Vec{} : lead);
      for (unsigned left = below(splat(double(size_)), lead); left; left &= left - 1) {
        const int lane = __builtin_ctz(left);
        const Index* range = &firsts_[buckets[v][lane]];
        const double* end = std::upper_bound(values + range[0], values + range[1], z[v][lane]);
        sum += Vec{mass[v][lane] * double(end - values)};
      }
    }
    return sum_lanes(sum) / double(size_);
  }

 private:
  typedef Index Indices __attribute__((vector_size(sizeof(Index) * kLanes), may_alias));

  FPCORE_INLINE Indices bucket(Vec z) const {
    return __builtin_convertvector(min(max((z - low_) * scale_, Vec{}), splat(last_)), Indices);
  }

  Size size_;
  std::vector<double> values_;
  std::vector<Index> firsts_;  // how many residuals lie in earlier buckets
  std::vector<Index> leads_;   // the same, or size + 1 where a bucket holds several
  double low_, scale_, last_;
};

inline void add_empirical_block(LawBlock& block, const Ecdf& ecdf, const double* at, Size count,
                                double* sums) {
  const Size vectors = block.close(1);
  Vec z[LawBlock::kSize / kLanes];
  for (Size j = 0; j < count; ++j) {
    // A reciprocal would be quicker, and break ties wrongly.
    for (Size v = 0; v < vectors; ++v) z[v] = (at[j] - block.mean[v]) / block.sd[v];
    sums[j] += ecdf.sum(z, block.mass, vectors);
  }
}

inline void add_empirical_laws(const Laws& laws, const Ecdf& ecdf, Size begin, Size end,
                               const double* at, Size count, double* sums) {
  Windows windows(at, count);
  LawBlock block;
  for (Size i = begin; i < end; ++i) {
    if (!(laws.sd[i] > 0)) {
      windows.add_point(laws.mean[i], laws.mass_of(i));
    } else if (block.push(laws.mean[i], laws.sd[i], laws.mass_of(i))) {
      add_empirical_block(block, ecdf, at, count, sums);
    }
  }
  add_empirical_block(block, ecdf, at, count, sums);
  windows.add_to(sums);
}

inline void empirical_sums(const Laws& laws, const double* residuals, Size size, Thresholds at,
                           double* out, const Workers& workers) {
  const Ecdf ecdf(residuals, size);
  sum_shares(laws.groups, at, out, workers,
             [&](auto... share) { add_empirical_laws(laws, ecdf, share...); });
}
