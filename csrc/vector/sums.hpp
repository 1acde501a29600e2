// Computes the sums sum_j C(target, source j) w_j without storing the correlations C. Block kriging
// needs them for the covariance of a total. The direct method sums over all pairs. The grid method
// sums only the short-range Remainder here, over near pairs.

// Returns the weighted sum over the sources at one vector of targets, whose coordinate k is
// target[k * stride]. It sums the correlation, or if kRemainder is set the remainder.
template <int kDims, bool kRemainder, class Function>
Vec sum_at(const Vec* target, Size stride, const Function function, const Remainder remainder,
           Points sources, const double* weights) {
  const Vec at[] = {target[0], target[stride], target[2 * stride]};
  const double squared_cutoff = remainder.cutoff * remainder.cutoff;
  const double inverse_squared_cutoff = kRemainder ? 1 / squared_cutoff : 0;
  const Size step = kRemainder ? kMaxDims : kDims;  // NearSources pads its coordinates.
  const auto square_to = [&](Size j) __attribute__((always_inline)) {
    Vec square = splat(kTiny);
    for (int k = 0; k < kDims; ++k) {
      const Vec gap = at[k] - sources.data[j * step + k];
      square += gap * gap;
    }
    return square;
  };
  const auto term = [&](auto square) __attribute__((always_inline)) {
    const auto value = function.template value<true>(square);
    if constexpr (!kRemainder) {
      return value;
    }
    const auto smooth =
        polynomial<Remainder::kTerms>(remainder.polynomial, square * inverse_squared_cutoff);
    return each<zero_unless_below>(value - smooth, square, squared_cutoff);
  };
  Vec sum{};
  Size j = 0;
  for (; j + kWays <= sources.size; j += kWays) {
    const Wide terms =
        term(Wide{{square_to(j), square_to(j + 1), square_to(j + 2), square_to(j + 3)}});
    for (int i = 0; i < kWays; ++i) {
      sum += terms.ways[i] * weights[j + i];
    }
  }
  for (; j < sources.size; ++j) {
    sum += term(square_to(j)) * weights[j];
  }
  return sum;
}

// Sets out[t] to sum_j C(target t, source j) weights[j] for a block of targets. If kRemainder is
// set, the remainder takes the place of C.
template <bool kRemainder = false>
void sum_onto(const Block& targets, const Correlation& c, Points sources, const double* weights,
              double* out, const Remainder& remainder = {}) {
  // Summing this many sources at a time keeps them in the cache, and lessens rounding error.
  constexpr Size kRun = 512;
  Vec totals[Block::kVectors];
  for (Size t = 0; t < targets.vectors; ++t) {
    totals[t] = Vec{};
  }
  with_correlation_function(c, [&](auto function) {
    using Function = decltype(function);
    auto sum = sum_at<3, kRemainder, Function>;
    if (targets.dims == 1) {
      sum = sum_at<1, kRemainder, Function>;
    }
    if (targets.dims == 2) {
      sum = sum_at<2, kRemainder, Function>;
    }
    for (Size first = 0; first < sources.size; first += kRun) {
      const Points run = sources.slice(first, std::min(sources.size, first + kRun));
      for (Size t = 0; t < targets.vectors; ++t) {
        totals[t] +=
            sum(targets.axes + t, Block::kVectors, function, remainder, run, weights + first);
      }
    }
  });
  std::memcpy(out, totals, targets.size * sizeof(double));
}

// Sets out (groups, targets) to sum_j C(target, source j) weights[j] over each group's sources.
// Group g holds the sources from offsets[g] to offsets[g + 1].
inline void group_sums(const Correlation& c, Points sources, const double* weights,
                       const std::int64_t* offsets, Size groups, Points targets, double* out,
                       const Workers& workers) {
  const Size blocks = ceil_div(targets.size, Block::kPoints);
  workers.run(groups * blocks, double(sources.size) * targets.size, [&](Size task) {
    const Size group = task / blocks;
    const Size first = task % blocks * Block::kPoints;
    const Block block(targets.slice(first, std::min(targets.size, first + Block::kPoints)));
    sum_onto(block, c, sources.slice(offsets[group], offsets[group + 1]), weights + offsets[group],
             out + group * targets.size + first);
  });
}

// Sets out (groups) to sum_ij w_i C_ij w_j within each group. Since C is symmetric, a block of
// points is paired only with itself and with the points before it, which count twice.
inline void group_forms(const Correlation& c, Points sources, const double* weights,
                        const std::int64_t* offsets, Size groups, double* out,
                        const Workers& workers) {
  constexpr Size kStep = 64;
  std::vector<std::pair<Size, Size>> tasks;  // the group, and the first point of the block
  double work = 0;
  for (Size group = 0; group < groups; ++group) {
    for (Size first = offsets[group]; first < offsets[group + 1]; first += kStep) {
      tasks.emplace_back(group, first);
      work += double(kStep) * (first - offsets[group] + kStep);
    }
  }
  std::vector<double> partial_sums(tasks.size());
  workers.run(static_cast<Size>(tasks.size()), work, [&](Size task) {
    const Size group = tasks[task].first;
    const Size first = tasks[task].second;
    const Size start = offsets[group];
    const Points own = sources.slice(first, std::min<Size>(offsets[group + 1], first + kStep));
    const Block block(own);
    double within[kStep];
    double before[kStep];
    double sum = 0;
    sum_onto(block, c, own, weights + first, within);
    sum_onto(block, c, sources.slice(start, first), weights + start, before);
    for (Size i = 0; i < own.size; ++i) {
      sum += weights[first + i] * (within[i] + 2 * before[i]);
    }
    partial_sums[task] = sum;
  });
  std::fill_n(out, groups, 0.0);
  for (std::size_t task = 0; task < tasks.size(); ++task) {
    out[tasks[task].first] += partial_sums[task];
  }
}

// Collects the sources near a box, with their weights. A leaf of coincident sites counts as one
// source, however many it holds.
class NearSources {
 public:
  // Returns the weights in the tree's order, with the total of a coincident leaf on its first site.
  static std::vector<double> arrange(const Tree& tree, const double* weights) {
    std::vector<double> arranged(tree.size());
    for (Size i = 0; i < tree.size(); ++i) {
      arranged[i] = weights[tree.sites[i].index];
    }
    for (const Index at : tree.leaves) {
      const Tree::Node& leaf = tree.nodes[at];
      if (!leaf.box.is_point()) {
        continue;
      }
      for (Index i = leaf.begin + 1; i < leaf.end; ++i) {
        arranged[leaf.begin] += arranged[i];
      }
    }
    return arranged;
  }

  // Replaces the collection by the sources within the cutoff of the box. `arranged` comes from
  // arrange().
  void collect(const Tree& tree, const double* arranged, const Box& box, double squared_cutoff) {
    Size count = 0;
    tree.leaves_near(box, squared_cutoff, [&](Index at) {
      const Tree::Node& leaf = tree.nodes[at];
      if (static_cast<Size>(weights_.size()) < count + Tree::kLeafSize) {
        weights_.resize(2 * (count + Tree::kLeafSize));
        coordinates_.resize(weights_.size() * kMaxDims);
      }
      const Index end = leaf.box.is_point() ? leaf.begin + 1 : leaf.end;
      for (Index i = leaf.begin; i < end; ++i) {
        // Every site is copied, but only a near one advances the count. That avoids a branch.
        std::memcpy(&coordinates_[count * kMaxDims], tree.sites[i].x, sizeof(Site::x));
        weights_[count] = arranged[i];
        count += box.squared_gap(tree.sites[i]) < squared_cutoff;
      }
    });
    count_ = count;
  }

  Points points() const { return {coordinates_.data(), count_, kMaxDims}; }
  const double* weights() const { return weights_.data(); }

 private:
  std::vector<double> coordinates_;
  std::vector<double> weights_;
  Size count_ = 0;
};

// Sets out (targets) to the weighted sum of the remainder over the sources within its cutoff, or to
// zero where skip (targets) is set. The targets of one leaf share a collection of near sources.
inline void near_sums(const Correlation& c, const Remainder& remainder, const Tree& sources,
                      const double* weights, const Tree& targets, const bool* skip, double* out,
                      const Workers& workers) {
  const std::vector<double> arranged = NearSources::arrange(sources, weights);
  const Size leaves = static_cast<Size>(targets.leaves.size());
  const double work = 200.0 * (targets.size() + sources.size());
  workers.run_ranges(leaves, 16, work, [&](Size begin, Size end) {
    NearSources near;
    for (Size k = begin; k < end; ++k) {
      const Tree::Node& leaf = targets.nodes[targets.leaves[k]];
      const Site* sites = &targets.sites[leaf.begin];
      const Size distinct = leaf.box.is_point() ? 1 : leaf.size();
      double sums[Tree::kLeafSize] = {};
      bool wanted = false;
      for (Size i = 0; i < leaf.size(); ++i) {
        wanted |= !skip[sites[i].index];
      }
      if (wanted) {
        near.collect(sources, arranged.data(), leaf.box, remainder.cutoff * remainder.cutoff);
        sum_onto<true>(Block(sites, distinct, targets.dims), c, near.points(), near.weights(), sums,
                       remainder);
      }
      for (Size i = 0; i < leaf.size(); ++i) {
        out[sites[i].index] = skip[sites[i].index] ? 0 : sums[std::min(i, distinct - 1)];
      }
    }
  });
}
