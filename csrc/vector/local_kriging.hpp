// Kriges each of many targets from its own m nearest observations, sharing work within tiles.
//
// The targets of a small tile have most of their neighbours in common. Conditioning on those is
// done once for the tile, by a partial Cholesky factorisation. That leaves each target a small
// system for its other neighbours. Only the order of elimination differs from that of
// conditionals(), so the results agree to rounding error.

// The covariances of a tile's neighbours, conditioned on the common ones.
//
// Row i belongs to neighbour i. Its columns are the neighbours from i on, then the targets, and
// then the q columns of data. With L L' the covariance matrix of the common neighbours, their rows
// become inv(L) times what they were, and the other rows become the Schur complement.
class SharedFactor {
 public:
  SharedFactor(const LocalKriging& problem, Size q, const Tile& tile,
               const SharedNeighbors& neighbors)
      : problem_(problem),
        tile_(tile),
        neighbors_(neighbors),
        q_(q),
        size_(static_cast<Size>(neighbors.sources.size())),
        targets_(ceil_div(size_, kLanes)),
        data_(targets_ + ceil_div(tile.size, kLanes)),
        rows_(size_, data_ * kLanes + q) {}

  // Kriges the tile's targets. Returns false if some matrix is close to singular.
  bool krige(Kriged out) {
    fill();
    return eliminate_common() && finish_targets(out);
  }

 private:
  // The least pivot allowed. Below it, conditionals() decides whether a matrix is singular.
  double least_pivot() const { return 100 * kSingular * (problem_.partial_sill + problem_.nugget); }

  // Sets the rows to the covariances and the data.
  void fill() {
    const int dims = problem_.observed.dims;
    const Matrix axes(kMaxDims, data_ * kLanes);
    for (int k = 0; k < dims; ++k) {
      for (Size i = 0; i < targets_ * kLanes; ++i) {
        axes(k, i) = problem_.observed[neighbors_.sources[std::min(i, size_ - 1)]][k];
      }
      for (Size i = 0; i < (data_ - targets_) * kLanes; ++i) {
        const Index target = tile_.sites[std::min(i, tile_.size - 1)].index;
        axes(k, targets_ * kLanes + i) = problem_.targets[target][k];
      }
    }
    // The rows' distances are gathered end to end, since correlate() is quicker on long runs.
    constexpr Size kRowsAtOnce = 8;
    const Buffer run(kRowsAtOnce * data_);
    for (Size top = 0; top < size_; top += kRowsAtOnce) {
      const Size count = std::min(kRowsAtOnce, size_ - top);
      const Size left = top / kLanes;
      const MatrixView block{run.data(), data_ - left};
      for (Size r = 0; r < count; ++r) {
        const Broadcast from(problem_.observed[neighbors_.sources[top + r]], dims);
        squared_distances(dims, from.axes, axes[0] + left, axes.stride, block.stride, block[r]);
      }
      correlate(problem_.correlation, count * block.stride, block.data);
      const Vec sill = splat(problem_.partial_sill);
      for (Size r = 0; r < count; ++r) {
        Vec* row = rows_[top + r] + left;
        for (Size v = 0; v < block.stride; ++v) {
          row[v] = sill * block[r][v];
        }
      }
    }
    for (Size i = 0; i < size_; ++i) {
      const Index source = neighbors_.sources[i];
      const double noise = problem_.noise ? problem_.noise[source] : 0;
      rows_(i, i) = problem_.partial_sill + problem_.nugget + noise;
      std::copy_n(problem_.columns + source * q_, q_, scalars(rows_[i] + data_));
    }
  }

  // Takes the finished rows [begin, end) out of `count` rows from `top` on.
  void reduce(Size top, Size count, Size begin, Size end) const {
    const Size left = top / kLanes;
    multiply<Update::kSubtract>(count, end - begin, rows_.stride - left,
                                Transposed{rows_.from(begin), top}, rows_.from(begin, left),
                                rows_.from(top, left));
  }

  // Conditions on the common neighbours. Returns false if their matrix is close to singular.
  bool eliminate_common() {
    const Size common = neighbors_.common;
    for (Size top = 0; top < size_; top += kProductRows) {
      const Size bottom = std::min<Size>(top + kProductRows, size_);
      reduce(top, bottom - top, 0, std::min(top, common));
      for (Size i = top; i < std::min(bottom, common); ++i) {
        const double pivot = rows_(i, i);
        if (!(pivot > least_pivot())) {
          return false;
        }
        const double inverse = 1 / std::sqrt(pivot);
        Vec* row = rows_[i];
        const Size vectors = rows_.stride;
        for (Size v = i / kLanes; v < vectors; ++v) {
          row[v] *= inverse;
        }
        for (Size j = i + 1; j < bottom; ++j) {
          const double factor = rows_(i, j);
          Vec* later = rows_[j];
          for (Size v = j / kLanes; v < vectors; ++v) {
            later[v] -= factor * row[v];
          }
        }
      }
    }
    return true;
  }

  // Sets each lane's triangle (others + 1) and diagonal (others) to the conditional covariances of
  // a target's other neighbours, followed by the target. The targets are those from `first` on.
  void gather(Size first, Size others, Vec* triangle, Vec* diagonal) const {
    const MatrixView rows = rows_;
    for (Size lane = 0; lane < kLanes; ++lane) {
      const Size target = std::min(first + lane, tile_.size - 1);
      const Index* picked = neighbors_.others.data() + target * others;
      for (Size j = 0; j < others; ++j) {
        const double* row = scalars(rows[picked[j]]);
        scalars(diagonal + j)[lane] = row[picked[j]];
        Vec* entry = triangle + row_start(j + 1) + j;
        for (Size i = j + 1; i < others; ++i) {
          scalars(entry)[lane] = row[picked[i]];
          entry += i;
        }
        scalars(entry)[lane] = row[targets_ * kLanes + target];
      }
    }
  }

  // Conditions each target on its other neighbours. Returns false if a matrix is close to singular.
  bool finish_targets(Kriged out) const {
    const Size common = neighbors_.common;
    const Size others = problem_.m - common;
    const Matrix from_common(q_, tile_.size);
    multiply<Update::kSet>(q_, common, from_common.stride, Transposed{rows_.from(0, data_)},
                           rows_.from(0, targets_), from_common);

    const Buffer triangle(row_start(others + 1));
    const Matrix scratch(3, (others + 1) * kLanes);
    Vec* diagonal = scratch[0];
    Vec* pivots = scratch[1];
    Vec* inverses = scratch[2];
    for (Size first = 0; first < tile_.size; first += kLanes) {
      gather(first, others, triangle.data(), diagonal);
      Vec variance = splat(problem_.partial_sill + problem_.nugget);
      for (Size i = 0; i < common; ++i) {
        const Vec whitened = rows_[i][targets_ + first / kLanes];
        variance -= whitened * whitened;
      }
      // The floor spares the factorisation a target that lies on an observation without a nugget.
      diagonal[others] = max(variance, splat(kTiny));
      cholesky(triangle.data(), others + 1, diagonal, pivots, inverses);
      for (Size i = 0; i < others; ++i) {
        if (below(splat(least_pivot()), pivots[i]) != (1u << kLanes) - 1) {
          return false;
        }
      }
      Vec* weights = triangle.data() + row_start(others);
      solve_upper(triangle.data(), inverses, others, weights);

      for (Size target = first; target < std::min(first + kLanes, tile_.size); ++target) {
        const Size lane = target - first;
        const Index index = tile_.sites[target].index;
        const Index* picked = neighbors_.others.data() + target * others;
        out.variances[index] = std::max(0.0, scalars(pivots + others)[lane]);
        for (Size v = 0; v * kLanes < q_; ++v) {
          Vec sum{};
          for (Size i = 0; i < others; ++i) {
            sum += scalars(weights + i)[lane] * rows_[picked[i]][data_ + v];
          }
          for (Size c = v * kLanes; c < std::min(q_, (v + 1) * kLanes); ++c) {
            out.values[index * q_ + c] = from_common(c, target) + sum[c % kLanes];
          }
        }
      }
    }
    return true;
  }

  const LocalKriging& problem_;
  const Tile& tile_;
  const SharedNeighbors& neighbors_;
  const Size q_;
  const Size size_;     // the number of neighbours of any target
  const Size targets_;  // the vector at which the targets' columns start
  const Size data_;     // the vector at which the columns of data start
  const Matrix rows_;
};

// The observations that may be neighbours of the targets in one tile. They are not listed while the
// tile is too wide for its targets to share many.
class Neighborhood : public TileState {
 public:
  Neighborhood(const LocalKriging& problem, Kriged out, std::vector<Site> candidates = {})
      : problem_(problem), out_(out), candidates_(std::move(candidates)) {}

  std::unique_ptr<const TileState> enter(const Tile& tile) const override {
    constexpr double kHalfExcess = 0.7;  // Half of a tile has this share of its excess candidates.
    const Size m = problem_.m;
    const bool can_halve = !tile.box.is_point();
    if (can_halve && tile.size > kMostTargets) {
      return std::make_unique<Neighborhood>(problem_, out_);
    }
    std::vector<Site> candidates = candidates_for(tile.box);
    if (candidates.empty()) {
      if (can_halve && tile.size > kFewTargets) {
        return std::make_unique<Neighborhood>(problem_, out_);
      }
      leave_undone(tile);
      return nullptr;
    }

    const double excess = static_cast<double>(candidates.size()) - m;
    const double cost = cost_per_target(tile.size, excess);
    if (can_halve && cost_per_target(tile.size / 2.0, kHalfExcess * excess) < cost) {
      return std::make_unique<Neighborhood>(problem_, out_, std::move(candidates));
    }
    const bool sharing_pays = excess < 8 * m && cost < direct_cost();
    for (Size first = 0; first < tile.size; first += kMostTargets) {
      const Tile part{tile.sites + first, std::min(kMostTargets, tile.size - first), tile.box};
      if (sharing_pays) {
        const SharedNeighbors neighbors = shared_neighbors(candidates, part, m);
        if (SharedFactor(problem_, out_.q, part, neighbors).krige(out_)) {
          continue;
        }
      }
      leave_undone(part);
    }
    return nullptr;
  }

 private:
  static constexpr Size kMostTargets = 256;  // The factor of a tile should stay in the cache.
  static constexpr Size kFewTargets = 16;    // The halves of so few would be too small to gain.

  // Returns the candidates for a box within this state's tile, or none if it is too wide.
  std::vector<Site> candidates_for(const Box& box) const {
    const Size m = problem_.m;
    if (!candidates_.empty()) {
      return possible_neighbors(candidates_, box, m);
    }
    return sites_around(problem_.tree, problem_.searched_observed, box, m);
  }

  // Returns the rough cost of a target by itself, in multiplications.
  double direct_cost() const {
    const double m = problem_.m;
    return m * (700 + m * (kCorrelationCost / 2 + m / 3));
  }

  // Returns the rough cost of each of a tile's targets, if it has m + excess candidates.
  double cost_per_target(double targets, double excess) const {
    const double m = problem_.m;
    const double others = std::min(0.25 * excess, m);
    const double all = m + 0.35 * excess;
    const double shared = 1500 * (m + excess) + all * all * (kCorrelationCost / 2 + all / 4);
    const double own =
        40 * excess + all * (kCorrelationCost + m) + others * others * (20 + others / 2);
    return shared / targets + own;
  }

  // Marks a tile's targets as left to conditionals().
  void leave_undone(const Tile& tile) const {
    for (Size i = 0; i < tile.size; ++i) {
      out_.variances[tile.sites[i].index] = std::nan("");
    }
  }

  const LocalKriging& problem_;
  const Kriged out_;
  const std::vector<Site> candidates_;
};

// Kriges the targets from their nearest observations, wherever they are dense enough to share them.
inline void krige_locally(const LocalKriging& problem, Kriged out, const Workers& workers) {
  walk_tiles(problem.searched_targets, std::make_shared<Neighborhood>(problem, out),
             10.0 * problem.m, workers);
}
