// Weighted sums of correlations: over all pairs, or of the short-range remainder over near pairs.

inline void subtract_smooth_part(const Remainder& remainder, Size count, const Vec* squares,
                                 Vec* values) {
  const Remainder local = remainder;  // a copy, which the stores below cannot alias
  const double inverse = 1 / (local.cutoff * local.cutoff);
  for (Size i = 0; i < count; ++i) {
    const Vec s = squares[i] * inverse;
    values[i] = s < 1.0 ? values[i] - polynomial<Remainder::kTerms>(local.polynomial, s) : Vec{};
  }
}

// out[t] = sum_j C(target t, source j) weights[j], of the remainder if there is one.
inline void sum_onto(const Block& targets, const Correlation& c, const Remainder* remainder,
                     Points sources, const double* weights, double* out) {
  constexpr Size kRun = 1024;  // sources per partial sum, which keeps rounding error small
  constexpr Size kBuffer = 2 * Block::kVectors;
  const Size width = targets.vectors, step = kBuffer / width;
  Vec squares[kBuffer], values[kBuffer], partial[Block::kVectors];
  std::fill_n(out, targets.size, 0.0);
  for (Size run = 0; run < sources.size; run += kRun) {
    const Size end = std::min(sources.size, run + kRun);
    for (Size t = 0; t < width; ++t) partial[t] = Vec{};
    for (Size first = run; first < end; first += step) {
      const Size count = std::min(step, end - first);
      for (Size j = 0; j < count; ++j)
        targets.squares_from(sources[first + j], squares + j * width);
      correlate(c, count * width, squares, values);
      if (remainder) subtract_smooth_part(*remainder, count * width, squares, values);
      for (Size t = 0; t < width; ++t) {
        Vec sum = partial[t];
        for (Size j = 0; j < count; ++j) sum += values[j * width + t] * weights[first + j];
        partial[t] = sum;
      }
    }
    for (Size t = 0; t < targets.size; ++t) out[t] += scalars(partial)[t];
  }
}

inline void group_sums(const Correlation& c, Points sources, const double* weights,
                       const std::int64_t* offsets, Size groups, Points targets, double* out,
                       const Workers& workers) {
  const Size blocks = ceil_div(targets.size, Block::kPoints);
  workers.run(groups * blocks, double(sources.size) * targets.size, [&](Size task) {
    const Size group = task / blocks, first = task % blocks * Block::kPoints;
    const Block block(targets.slice(first, std::min(targets.size, first + Block::kPoints)));
    sum_onto(block, c, nullptr, sources.slice(offsets[group], offsets[group + 1]),
             weights + offsets[group], out + group * targets.size + first);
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
    sum_onto(block, c, nullptr, own, weights + first, within);
    sum_onto(block, c, nullptr, sources.slice(start, first), weights + start, before);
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
        sum_onto(Block(sites, distinct, targets.dims), c, &remainder, near.points(), near.weights(),
                 sums);
      }
      for (Size i = 0; i < leaf.size(); ++i) {
        out[sites[i].index] = skip[sites[i].index] ? 0 : sums[std::min(i, distinct - 1)];
      }
    }
  });
}
