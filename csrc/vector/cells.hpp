// The moment method for Chambers-Dunstan sums with normal errors:
//
//   S(t) = sum_u mass_u Phi((t - mean_u) / sd_u).
//
// The direct method evaluates every row at every threshold. But in a large population many rows
// have nearly the same mean and sd, so this method takes two steps.
//
// 1. gather_cells() sorts the rows into cells, in one pass. A cell spans a sixteenth of an octave
//    of sds (an octave runs from one power of two to the next), and half an sd of means. All that
//    is kept of its rows is 16 summed moments m_k, which Cell in mixture.hpp defines.
// 2. cell_sums() evaluates each cell, in place of its rows, by the Gram-Charlier series about the
//    cell's own normal distribution. With z = (t - cell's mean) / cell's sd, the rows add
//
//      m_0 Phi(z) - phi(z) sum_{k >= 1} m_k He_{k-1}(z) / k!,
//
//    where phi is the normal density and He_k are the probabilists' Hermite polynomials.
//
// Ending the series at k = 15 leaves an error below 1e-9 for each unit of mass. Rows that fit no
// cell are flagged as ungathered, and the caller sums them by the direct method.

// Adding this to a double below 2^51 rounds it to an integer, and leaves that in the low bits.
constexpr double kRounder = 0x1.8p52;

// The sign, the exponent and the first four bits of the fraction of an sd name its band, a
// sixteenth of an octave. Setting the next bit, and no later one, gives the middle of the band.
constexpr std::uint64_t kBandBits = ~std::uint64_t{0} << 48;
constexpr std::uint64_t kMiddleOfBand = std::uint64_t{1} << 47;

// Returns the keys that identify cells: the band of the sd in the high 16 bits, and the position of
// the mean in the low 48. `rounded_position` is kRounder plus the mean in halves of the cell's sd.
FPCORE_INLINE Bits cell_keys(Vec sd, Vec rounded_position) {
  return ((Bits)sd & kBandBits) | ((Bits)rounded_position & ~kBandBits);
}

// A hash table, with linear probing, from a cell's key to its running sums of moments. It admits no
// more cells than its capacity.
class CellTable {
 public:
  static constexpr Size kVectors = Cell::kMoments / kLanes;  // vectors in one cell's moments

  // The number of slots is a power of two, and at least half of them stay empty.
  explicit CellTable(Size capacity) : capacity_(capacity), moments_(capacity * kVectors) {
    while ((Size{1} << (64 - hash_shift_)) < 2 * capacity) {
      --hash_shift_;
    }
    slots_.resize(Size{1} << (64 - hash_shift_));
  }

  // Returns the sums of moments (kVectors) of the cell with this key. A new cell is entered with
  // the given mean and sd and with sums of zero, unless the table is full: then the result is null.
  FPCORE_INLINE Vec* find_or_add(std::uint64_t key, double mean, double sd) {
    std::size_t slot = key * kHashMultiplier >> hash_shift_;
    while (slots_[slot].key != key) {
      if (slots_[slot].key == kEmpty) {
        if (static_cast<Size>(cells_.size()) == capacity_) {
          return nullptr;
        }
        slots_[slot] = {key, &moments_[cells_.size() * kVectors]};
        cells_.push_back({mean, sd, {}});
        break;
      }
      slot = (slot + 1) & (slots_.size() - 1);
    }
    return slots_[slot].moments;
  }

  // Returns the finished cells, in the order in which they were entered. The table is then spent.
  std::vector<Cell> release() {
    for (std::size_t c = 0; c < cells_.size(); ++c) {
      std::memcpy(cells_[c].moments, &moments_[c * kVectors], sizeof cells_[c].moments);
    }
    return std::move(cells_);
  }

 private:
  // This is 2^64 over the golden ratio, which scatters consecutive keys (Fibonacci hashing).
  static constexpr std::uint64_t kHashMultiplier = 0x9E3779B97F4A7C15;
  static constexpr std::uint64_t kEmpty = 0;  // No cell has this key, since its sd is positive.

  struct Slot {
    std::uint64_t key;
    Vec* moments;
  };

  Size capacity_;
  int hash_shift_ = 63;  // 64 minus the base-2 logarithm of the number of slots
  Buffer moments_;       // (capacity, kVectors)
  std::vector<Slot> slots_;
  std::vector<Cell> cells_;
};

// Loads `count` doubles, at most kLanes, and fills the other lanes with zeros.
inline Vec load_partial(const double* from, Size count) {
  if (count == kLanes) {
    return load(from);
  }
  Vec values{};
  for (Size lane = 0; lane < count; ++lane) {
    values[lane] = from[lane];
  }
  return values;
}

// Returns the sd above which the rows are expected to fit in `capacity` cells.
//
// The smaller the sd, the more cells it takes to cover the means, and the fewer rows share each.
// So the bands of a systematic sample of the rows are admitted from the largest sd downward, until
// their cells would exceed the capacity. If the sample holds a NaN, no row is admitted.
inline double least_gathered_sd(const Distributions& distributions, RowRange rows, Size capacity) {
  constexpr Size kSamplingStep = 251;  // A prime is unlikely to match a period in the rows.
  constexpr double kBandRatio = 0.96;  // An sd this far below another is about one band lower.
  constexpr double kLeastSd = 1e-200;  // The reciprocal of a smaller sd could overflow in use.
  std::vector<double> means;
  std::vector<double> sds;
  for (Size row = rows.begin; row < rows.end; row += kSamplingStep) {
    means.push_back(distributions.mean[row]);
    sds.push_back(distributions.sd[row]);
  }
  const auto is_nan = [](double x) { return std::isnan(x); };
  if (std::any_of(means.begin(), means.end(), is_nan)) {
    return HUGE_VAL;
  }
  if (std::any_of(sds.begin(), sds.end(), is_nan)) {
    return HUGE_VAL;
  }
  std::sort(means.begin(), means.end());
  std::sort(sds.rbegin(), sds.rend());

  // Three interquartile ranges hold most of the means, and ignore outliers.
  const double span_of_means = 3 * (means[3 * means.size() / 4] - means[means.size() / 4]);
  double cells_needed = 0;
  double band_sd = HUGE_VAL;
  for (const double sd : sds) {
    if (sd > kBandRatio * band_sd) {
      continue;
    }
    band_sd = sd;
    cells_needed += 1 + 2 * span_of_means / sd;
    // The margin of a tenth shuts out the whole of the band that did not fit.
    if (cells_needed > double(capacity)) {
      return std::max(1.1 * sd, kLeastSd);
    }
  }
  return kLeastSd;
}

// Computes mass times the moments about zero of N(shift, excess), for one row in each lane, by the
// recurrence m_{k+1} = shift m_k + k excess m_{k-1}. The result is transposed for adding to cells:
// by_row[v][lane] holds the moments from v * kLanes on of the row in `lane`.
FPCORE_INLINE void row_moments(Vec mass, Vec shift, Vec excess, Vec (*by_row)[kLanes]) {
  Vec moments[Cell::kMoments];
  moments[0] = mass;
  moments[1] = shift * moments[0];
  for (int k = 1; k + 1 < Cell::kMoments; ++k) {
    moments[k + 1] = shift * moments[k] + double(k) * excess * moments[k - 1];
  }
  for (Size v = 0; v < CellTable::kVectors; ++v) {
    const double* by_order[kLanes];
    for (Size k = 0; k < kLanes; ++k) {
      by_order[k] = scalars(moments + v * kLanes + k);
    }
    load_columns(by_order, by_row[v]);
  }
}

// Returns the cells of a range of rows, and sets ungathered[row] to whether a row is in none.
inline std::vector<Cell> gather_range(const Distributions& distributions, RowRange rows,
                                      bool* ungathered) {
  constexpr Size kLeastRowsPerCell = 16;        // With fewer on average, cells would save little.
  constexpr Size kMostCells = 1 << 14;          // The moments of this many take 2 MB.
  constexpr double kFarthestPosition = 0x1p44;  // Within it, a cell's mean and key are exact.

  const Size capacity = std::min((rows.end - rows.begin) / kLeastRowsPerCell, kMostCells);
  // The number of cells is only estimated, so half of the capacity is kept in reserve.
  const Vec least_sd = splat(least_gathered_sd(distributions, rows, capacity / 2));
  CellTable table(capacity);
  for (Size first = rows.begin; first < rows.end; first += kLanes) {
    const Size count = std::min(kLanes, rows.end - first);
    const Vec mean = load_partial(distributions.mean + first, count);
    const Vec sd = load_partial(distributions.sd + first, count);
    const Vec mass =
        distributions.mass ? load_partial(distributions.mass + first, count) : splat(1.0);

    // Find each row's cell. Its sd is the middle of the row's band, and its mean is the nearest
    // multiple of half that sd.
    const Vec cell_sd = (Vec)(((Bits)sd & kBandBits) | kMiddleOfBand);
    const Vec inverse_cell_sd = 1.0 / max(cell_sd, splat(kTiny));
    const Vec position = 2.0 * mean * inverse_cell_sd;
    const Vec rounded_position = position + kRounder;
    const Vec cell_mean = (rounded_position - kRounder) * (0.5 * cell_sd);
    const Bits keys = cell_keys(sd, rounded_position);
    const unsigned wide_enough = below(least_sd, sd);
    const unsigned near_enough = below(max(position, -position), splat(kFarthestPosition));
    const unsigned eligible_lanes = wide_enough & near_enough;

    // Standardised by its cell's mean and sd, the row is N(shift, 1 + excess).
    const Vec shift = (mean - cell_mean) * inverse_cell_sd;
    const Vec sd_ratio = sd * inverse_cell_sd;
    const Vec excess = sd_ratio * sd_ratio - 1.0;
    Vec moments[CellTable::kVectors][kLanes];
    row_moments(mass, shift, excess, moments);

    for (Size lane = 0; lane < count; ++lane) {
      const bool eligible = eligible_lanes >> lane & 1;
      Vec* cell_moments =
          eligible ? table.find_or_add(keys[lane], cell_mean[lane], cell_sd[lane]) : nullptr;
      ungathered[first + lane] = cell_moments == nullptr;
      if (cell_moments == nullptr) {
        continue;
      }
      for (Size v = 0; v < CellTable::kVectors; ++v) {
        cell_moments[v] += moments[v][lane];
      }
    }
  }
  return table.release();
}

// Merges the cells of `count` ranges of one group, by adding the moments of those with the same
// key. It goes through the ranges in order, and frees each one's cells.
inline std::vector<Cell> merge_cells(std::vector<Cell>* cells_by_range, Size count) {
  if (count == 1) {
    return std::move(cells_by_range[0]);
  }
  Size capacity = 0;
  for (Size k = 0; k < count; ++k) {
    capacity += Size(cells_by_range[k].size());
  }
  CellTable table(capacity);
  for (Size k = 0; k < count; ++k) {
    const std::vector<Cell> cells = std::move(cells_by_range[k]);
    for (const Cell& cell : cells) {
      const Vec rounded_position = splat(std::nearbyint(2 * cell.mean / cell.sd) + kRounder);
      const std::uint64_t key = cell_keys(splat(cell.sd), rounded_position)[0];
      Vec* merged = table.find_or_add(key, cell.mean, cell.sd);
      for (Size v = 0; v < CellTable::kVectors; ++v) {
        merged[v] += load(cell.moments + v * kLanes);
      }
    }
  }
  return table.release();
}

// Step 1: returns each group's cells, and sets ungathered (rows) to whether a row is in none.
inline std::vector<std::vector<Cell>> gather_cells(const Distributions& distributions,
                                                   bool* ungathered, const Workers& workers) {
  const Groups& groups = distributions.groups;
  // Each range fills a table of its own, so ranges are long: about 16 of them to a large group.
  const auto most_rows = [&](Size group) {
    return std::clamp<Size>(groups.size(group) / 16 + 1, 1 << 18, 1 << 22);
  };
  const std::vector<RowRange> ranges = split_into_ranges(groups, most_rows);
  std::vector<std::vector<Cell>> cells_by_range(ranges.size());
  const double work = 10.0 * double(groups.total());
  workers.run(Size(ranges.size()), work, [&](Size k) {
    cells_by_range[k] = gather_range(distributions, ranges[k], ungathered);
  });

  std::vector<std::vector<Cell>> cells_by_group(groups.count);
  Size first_range = 0;
  for (Size group = 0; group < groups.count; ++group) {
    const Size range_count = ceil_div(groups.size(group), most_rows(group));
    cells_by_group[group] = merge_cells(cells_by_range.data() + first_range, range_count);
    first_range += range_count;
  }
  return cells_by_group;
}

// Computes the mass of a cell's rows up to z of the cell's standard deviations above its mean, by
// the Gram-Charlier series m_0 Phi(z) - phi(z) sum_{k >= 1} m_k He_{k-1}(z) / k!.
class CellMassUpTo {
 public:
  explicit CellMassUpTo(const Cell& cell) {
    double factor = 0.3989422804014327;  // This is 1 / sqrt(2 pi), the constant of phi.
    coefficients_[0] = cell.moments[0];
#pragma GCC unroll 16
    for (int k = 1; k < Cell::kMoments; ++k) {
      factor /= k;
      coefficients_[k] = cell.moments[k] * factor;
    }
  }

  FPCORE_INLINE Vec operator()(Vec z) const {
    // The density is negligible beyond 20, and clamping keeps the polynomials from overflowing.
    z = min(max(z, splat(-20.0)), splat(20.0));
    // Clenshaw's recurrence sums the series from its end, by He_{k+1} = z He_k - k He_{k-1}.
    Vec series{};
    Vec previous{};
#pragma GCC unroll 16
    for (int k = Cell::kMoments - 1; k >= 1; --k) {
      const Vec next = z * series + (coefficients_[k] - double(k) * previous);
      previous = series;
      series = next;
    }
    // The last factor is exp(-z^2 / 2).
    return coefficients_[0] * normal_cdf(z) - series * power_of_two(-0.5 * kLog2E, z * z);
  }

 private:
  double coefficients_[Cell::kMoments];  // m_0, and then m_k / (k! sqrt(2 pi))
};

// Adds the terms of a range of cells. Each is evaluated only at the thresholds near its mean.
inline void add_cells(const Cell* cells, RowRange range, RunningSums running) {
  WindowedSums windowed(running.thresholds, running.count);
  for (Size c = range.begin; c < range.end; ++c) {
    const Cell& cell = cells[c];
    const double mass = cell.moments[0];
    windowed.add(cell.mean, cell.sd, mass, CellMassUpTo(cell));
  }
  windowed.add_to(running.sums);
}

// Step 2: sets out (thresholds) to the gathered rows' part of S(t). `groups` divides the cells.
inline void cell_sums(const Cell* cells, Groups groups, Thresholds thresholds, double* out,
                      const Workers& workers) {
  const auto add_range = [&](RowRange range, RunningSums running) {
    add_cells(cells, range, running);
  };
  sum_over_ranges(groups, thresholds, out, workers, add_range);
}
