// The moment method: normal laws gathered into cells, which are then summed in their place.
//
// A cell spans a sixteenth of an octave in sd, and half an sd in the mean. Its laws' distribution
// functions are expanded about its own (Gram-Charlier), each to within 1e-9.

constexpr double kRounder = 0x1.8p52;  // adding it leaves the nearest integer in the low bits
constexpr std::uint64_t kBand = ~std::uint64_t{0} << 48, kMiddle = std::uint64_t{1} << 47;

FPCORE_INLINE Bits cell_keys(Vec sd, Vec shifted) {
  return ((Bits)sd & kBand) | ((Bits)shifted & ~kBand);
}

// The cells met so far, by key. It admits no more than its capacity.
class CellTable {
 public:
  explicit CellTable(Size capacity) : capacity_(capacity), moments_(capacity * kVectors) {
    while ((Size{1} << (64 - shift_)) < 2 * capacity) --shift_;
    slots_.resize(Size{1} << (64 - shift_));
  }

  // Null if the cell is new and the table full.
  FPCORE_INLINE Vec* moments(std::uint64_t key, double mean, double sd) {
    std::size_t at = key * 0x9E3779B97F4A7C15 >> shift_;
    for (; slots_[at].key != key; at = (at + 1) & (slots_.size() - 1)) {
      if (slots_[at].key != 0) continue;
      if (static_cast<Size>(cells_.size()) == capacity_) return nullptr;
      slots_[at] = {key, &moments_[cells_.size() * kVectors]};
      cells_.push_back({mean, sd, {}});
      break;
    }
    return slots_[at].moments;
  }

  std::vector<Cell> release() {
    for (std::size_t c = 0; c < cells_.size(); ++c) {
      std::memcpy(cells_[c].moments, &moments_[c * kVectors], sizeof cells_[c].moments);
    }
    return std::move(cells_);
  }

  static constexpr Size kVectors = Cell::kMoments / kLanes;

 private:
  struct Slot {
    std::uint64_t key;
    Vec* moments;
  };
  Size capacity_;
  int shift_ = 63;
  Buffer moments_;
  std::vector<Slot> slots_;
  std::vector<Cell> cells_;
};

inline Vec load_some(const double* from, Size count) {
  if (count == kLanes) return load(from);
  Vec some{};
  for (Size lane = 0; lane < count; ++lane) some[lane] = from[lane];
  return some;
}

// The narrower the laws, the more cells they need. Judging by a sample, those with an sd above
// the result fit in `capacity` cells.
inline double least_sd(const Laws& laws, Size begin, Size end, Size capacity) {
  std::vector<double> means, sds;
  for (Size i = begin; i < end; i += 251) means.push_back(laws.mean[i]), sds.push_back(laws.sd[i]);
  const auto is_nan = [](double x) { return std::isnan(x); };
  if (std::any_of(means.begin(), means.end(), is_nan)) return HUGE_VAL;
  if (std::any_of(sds.begin(), sds.end(), is_nan)) return HUGE_VAL;
  std::sort(means.begin(), means.end()), std::sort(sds.rbegin(), sds.rend());
  const double span = 3 * (means[3 * means.size() / 4] - means[means.size() / 4]);
  double cells = 0, band = HUGE_VAL;
  for (const double sd : sds) {
    if (sd > 0.96 * band) continue;
    band = sd, cells += 1 + 2 * span / sd;
    if (cells > double(capacity)) return std::max(1.1 * sd, 1e-200);
  }
  return 1e-200;
}

inline std::vector<Cell> gather_share(const Laws& laws, Size begin, Size end, bool* loose) {
  constexpr double kFarthest = 0x1p44;  // so that a cell's mean is exact

  const Size capacity = std::min<Size>((end - begin) / 16, 1 << 14);
  const Vec least = splat(least_sd(laws, begin, end, capacity / 2));
  CellTable table(capacity);
  for (Size i = begin; i < end; i += kLanes) {
    const Size count = std::min(kLanes, end - i);
    const Vec mean = load_some(laws.mean + i, count), sd = load_some(laws.sd + i, count);
    const Vec own_sd = (Vec)(((Bits)sd & kBand) | kMiddle),
              inverse = 1.0 / max(own_sd, splat(kTiny));
    const Vec place = 2.0 * mean * inverse, shifted = place + kRounder;
    const Vec own_mean = (shifted - kRounder) * (0.5 * own_sd);
    const Bits keys = cell_keys(sd, shifted);
    const unsigned fit = below(least, sd) & below(max(place, -place), splat(kFarthest));

    const Vec shift = (mean - own_mean) * inverse, excess = (sd * inverse) * (sd * inverse) - 1.0;
    Vec moments[Cell::kMoments], by_law[CellTable::kVectors][kLanes];
    moments[0] = laws.mass ? load_some(laws.mass + i, count) : splat(1.0);
    moments[1] = shift * moments[0];
    for (int k = 1; k + 1 < Cell::kMoments; ++k) {
      moments[k + 1] = shift * moments[k] + double(k) * excess * moments[k - 1];
    }
    for (Size v = 0; v < CellTable::kVectors; ++v) {
      const double* rows[kLanes];
      for (Size k = 0; k < kLanes; ++k) rows[k] = scalars(moments + v * kLanes + k);
      load_columns(rows, by_law[v]);
    }
    for (Size lane = 0; lane < count; ++lane) {
      Vec* sums =
          fit >> lane & 1 ? table.moments(keys[lane], own_mean[lane], own_sd[lane]) : nullptr;
      loose[i + lane] = sums == nullptr;
      for (Size v = 0; sums && v < CellTable::kVectors; ++v) sums[v] += by_law[v][lane];
    }
  }
  return table.release();
}

// Adds up the cells of several shares, in order.
inline std::vector<Cell> merge_cells(std::vector<Cell>* parts, Size count) {
  if (count == 1) return std::move(parts[0]);
  Size most = 0;
  for (Size k = 0; k < count; ++k) most += Size(parts[k].size());
  CellTable table(most);
  for (Size k = 0; k < count; ++k) {
    for (const Cell& cell : std::exchange(parts[k], {})) {
      const Vec place = splat(std::nearbyint(2 * cell.mean / cell.sd) + kRounder);
      Vec* sums = table.moments(cell_keys(splat(cell.sd), place)[0], cell.mean, cell.sd);
      for (Size v = 0; v < CellTable::kVectors; ++v) sums[v] += load(cell.moments + v * kLanes);
    }
  }
  return table.release();
}

inline std::vector<std::vector<Cell>> gather_cells(const Laws& laws, bool* loose,
                                                   const Workers& workers) {
  const auto longest = [&](Size g) {
    return std::clamp<Size>(laws.groups.size(g) / 16 + 1, 1 << 18, 1 << 22);
  };
  const auto shares = share_out(laws.groups, longest);
  std::vector<std::vector<Cell>> parts(shares.size()), groups(laws.groups.count);
  workers.run(Size(shares.size()), 10.0 * double(laws.groups.total()), [&](Size k) {
    parts[k] = gather_share(laws, shares[k].begin, shares[k].end, loose);
  });
  for (Size g = 0, first = 0; g < laws.groups.count; ++g) {
    const Size count = ceil_div(laws.groups.size(g), longest(g));
    groups[g] = merge_cells(parts.data() + first, count), first += count;
  }
  return groups;
}

// m_0 Phi(z) - phi(z) sum_k m_k He_(k-1)(z) / k!, by Clenshaw's recurrence.
class CellRise {
 public:
  explicit CellRise(const Cell& cell) {
    double factor = 0.3989422804014327;  // 1 / sqrt(2 pi)
    terms_[0] = cell.moments[0];
#pragma GCC unroll 16
    for (int k = 1; k < Cell::kMoments; ++k) terms_[k] = cell.moments[k] * (factor /= k);
  }

  FPCORE_INLINE Vec operator()(Vec z) const {
    z = min(max(z, splat(-20.0)), splat(20.0));
    Vec last{}, before{};
#pragma GCC unroll 16
    for (int k = Cell::kMoments - 1; k >= 1; --k) {
      const Vec next = z * last + (terms_[k] - double(k) * before);
      before = last, last = next;
    }
    return terms_[0] * normal_cdf(z) - last * power_of_two(-0.5 * kLog2E, z * z);
  }

 private:
  double terms_[Cell::kMoments];
};

inline void add_cells(const Cell* cells, Size begin, Size end, const double* at, Size count,
                      double* sums) {
  Windows windows(at, count);
  for (const Cell* cell = cells + begin; cell < cells + end; ++cell) {
    windows.add(cell->mean, cell->sd, cell->moments[0], CellRise(*cell));
  }
  windows.add_to(sums);
}

inline void cell_sums(const Cell* cells, Groups groups, Thresholds at, double* out,
                      const Workers& workers) {
  sum_shares(groups, at, out, workers, [&](auto... share) { add_cells(cells, share...); });
}
