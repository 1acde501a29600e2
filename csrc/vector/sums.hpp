// Weighted sums of correlations: over all pairs, or of the short-range remainder over near pairs.

// The sums over some sources at one vector of targets, which has a coordinate every `stride`.
template <int kDims, bool kRemainder, class Shape>
Vec sum_at(const Vec* target, Size stride, const Shape shape, const Remainder remainder,
           Points sources, const double* weights) {
  const Vec at[] = {target[0], target[stride], target[2 * stride]};
  const double reach2 = remainder.cutoff * remainder.cutoff, inverse = kRemainder ? 1 / reach2 : 0;
  const Size step = kRemainder ? kMaxDims : kDims;  // near sources come padded
  const auto square_to = [&](Size j) __attribute__((always_inline)) {
    Vec square = splat(kTiny);
    for (int k = 0; k < kDims; ++k) {
      const Vec gap = at[k] - sources.data[j * step + k];
      square += gap * gap;
    }
    return square;
  };
  const auto term = [&](auto square) __attribute__((always_inline)) {
    const auto value = shape.template value<true>(square);
    if constexpr (!kRemainder) return value;
    const auto smooth = polynomial<Remainder::kTerms>(remainder.polynomial, square * inverse);
    return each<zero_unless_below>(value - smooth, square, reach2);
  };
  Vec sum{};
  Size j = 0;
  for (; j + kWays <= sources.size; j += kWays) {
    const Wide terms =
        term(Wide{{square_to(j), square_to(j + 1), square_to(j + 2), square_to(j + 3)}});
    for (int i = 0; i < kWays; ++i) sum += terms.ways[i] * weights[j + i];
  }
  for (; j < sources.size; ++j) sum += term(square_to(j)) * weights[j];
  return sum;
}

// out[t] = sum_j C(target t, source j) weights[j], or the same of the remainder.
template <bool kRemainder = false>
void sum_onto(const Block& targets, const Correlation& c, Points sources, const double* weights,
              double* out, const Remainder& remainder = {}) {
  constexpr Size kRun = 512;  // sources per partial sum: they stay in cache, and round less
  Vec totals[Block::kVectors];
  for (Size t = 0; t < targets.vectors; ++t) totals[t] = Vec{};
  with_shape(c, [&](auto shape) {
    using Shape = decltype(shape);
    const auto sum = targets.dims == 1   ? sum_at<1, kRemainder, Shape>
                     : targets.dims == 2 ? sum_at<2, kRemainder, Shape>
                                         : sum_at<3, kRemainder, Shape>;
    for (Size first = 0; first < sources.size; first += kRun) {
      const Points run = sources.slice(first, std::min(sources.size, first + kRun));
      for (Size t = 0; t < targets.vectors; ++t) {
        totals[t] += sum(targets.axes + t, Block::kVectors, shape, remainder, run, weights + first);
      }
    }
  });
  std::memcpy(out, totals, targets.size * sizeof(double));
}

inline void group_sums(const Correlation& c, Points sources, const double* weights,
                       const std::int64_t* offsets, Size groups, Points targets, double* out,
                       const Workers& workers) {
  const Size blocks = ceil_div(targets.size, Block::kPoints);
  workers.run(groups * blocks, double(sources.size) * targets.size, [&](Size task) {
    const Size group = task / blocks, first = task % blocks * Block::kPoints;
    const Block block(targets.slice(first, std::min(targets.size, first + Block::kPoints)));
    sum_onto(block, c, sources.slice(offsets[group], offsets[group + 1]), weights + offsets[group],
             out + group * targets.size + first);
  });
}

// By symmetry, each block of a group meets itself once and the points before it twice.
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
  std::vector<double> parts(tasks.size());
  workers.run(static_cast<Size>(tasks.size()), work, [&](Size task) {
    const Size group = tasks[task].first, first = tasks[task].second, start = offsets[group];
    const Points own = sources.slice(first, std::min<Size>(offsets[group + 1], first + kStep));
    const Block block(own);
    double within[kStep], before[kStep], sum = 0;
    sum_onto(block, c, own, weights + first, within);
    sum_onto(block, c, sources.slice(start, first), weights + start, before);
    for (Size i = 0; i < own.size; ++i) sum += weights[first + i] * (within[i] + 2 * before[i]);
    parts[task] = sum;
  });
  std::fill_n(out, groups, 0.0);
  for (std::size_t task = 0; task < tasks.size(); ++task) out[tasks[task].first] += parts[task];
}

// The weighted sources near a box. A leaf of coincident sites counts as one, however large.
class NearSources {
 public:
  // Weights in the tree's order, with the total of a coincident leaf on its first site.
  static std::vector<double> arrange(const Tree& tree, const double* weights) {
    std::vector<double> arranged(tree.size());
    for (Size i = 0; i < tree.size(); ++i) arranged[i] = weights[tree.sites[i].index];
    for (const Index at : tree.leaves) {
      const Tree::Node& leaf = tree.nodes[at];
      if (!leaf.box.is_point()) continue;
      for (Index i = leaf.begin + 1; i < leaf.end; ++i) arranged[leaf.begin] += arranged[i];
    }
    return arranged;
  }

  void collect(const Tree& tree, const double* arranged, const Box& box, double reach2) {
    Size count = 0;
    tree.leaves_near(box, reach2, [&](Index at) {
      const Tree::Node& leaf = tree.nodes[at];
      if (static_cast<Size>(weights_.size()) < count + Tree::kLeafSize) {
        weights_.resize(2 * (count + Tree::kLeafSize));
        coordinates_.resize(weights_.size() * kMaxDims);
      }
      const Index end = leaf.box.is_point() ? leaf.begin + 1 : leaf.end;
      for (Index i = leaf.begin; i < end; ++i) {
        std::memcpy(&coordinates_[count * kMaxDims], tree.sites[i].x, sizeof(Site::x));
        weights_[count] = arranged[i];
        count += box.squared_gap(tree.sites[i]) < reach2;
      }
    });
    count_ = count;
  }

  Points points() const { return {coordinates_.data(), count_, kMaxDims}; }
  const double* weights() const { return weights_.data(); }

 private:
  std::vector<double> coordinates_, weights_;
  Size count_ = 0;
};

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
      for (Size i = 0; i < leaf.size(); ++i) wanted |= !skip[sites[i].index];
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
