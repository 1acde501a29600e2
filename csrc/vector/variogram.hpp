// Sums over pairs by bins of distance, for empirical semivariograms and covariograms.

// The values and weights of some consecutive sites.
struct Marks {
  const double *values, *weights;
};

// Adds the pairs between two leaves, or within one. Each bin that their distances reach takes one
// masked pass, which for nearby leaves is quicker than sorting pairs into bins one by one.
inline void bin_leaves(const Correlation& metric, const Site* a, Marks a_marks, Size a_size,
                       const Block& b, Marks b_marks, bool same, const Binning& binning,
                       Vec* sums) {
  const auto [edges, bins, products] = binning;
  constexpr Size kPairs = Tree::kLeafSize * Tree::kLeafSize / kLanes;
  Vec distances[kPairs], terms[kPairs], weights[kPairs], lanes{};
  for (Size lane = 0; lane < kLanes; ++lane) lanes[lane] = double(lane);
  const Size width = b.vectors, count = a_size * width;
  for (Size i = 0; i < a_size; ++i) b.squares_from(a[i].x, distances + i * width);
  if (metric.radius > 0) {
    correlate(metric, count, distances);
  } else {  // correctly rounded, for on a grid many distances equal an edge
    for (Size k = 0; k < count; ++k) distances[k] = exact_root(distances[k]);
  }
  Vec nearest = splat(HUGE_VAL), farthest{};
  for (Size i = 0; i < a_size; ++i) {
    for (Size v = 0; v < width; ++v) {
      Vec& distance = distances[i * width + v];
      nearest = min(nearest, distance), farthest = max(farthest, distance);
      distance = lanes + double(v * kLanes) < double(same ? i : b.size) ? distance : splat(-2.0);
      const Vec values = load(b_marks.values + v * kLanes), gaps = values - a_marks.values[i];
      terms[i * width + v] = products ? values * a_marks.values[i] : 0.5 * gaps * gaps;
      weights[i * width + v] = load(b_marks.weights + v * kLanes) * a_marks.weights[i];
    }
  }
  const double low = *std::min_element(scalars(&nearest), scalars(&nearest + 1));
  for (Size bin = std::lower_bound(edges + 1, edges + bins + 1, low) - edges - 1; bin < bins;
       ++bin) {
    const double from = edges[bin] > 0 ? edges[bin] : -1, to = edges[bin + 1];
    if (below(splat(from), farthest) == 0) break;
    Vec pairs{}, mass{}, length{}, sum{};
    for (Size k = 0; k < count; ++k) {
      const Vec inside =
          (distances[k] > from ? distances[k] : splat(2 * to)) <= to ? splat(1.0) : Vec{};
      const Vec weight = inside * weights[k];
      pairs += inside, mass += weight, length += weight * distances[k], sum += weight * terms[k];
    }
    Vec* own = sums + Binning::kSums * bin;
    own[0] += pairs, own[1] += mass, own[2] += length, own[3] += sum;
  }
}

inline void binned_pairs(const Correlation& metric, const Tree& tree, const double* values,
                         const double* weights, const Binning& binning, double* out,
                         const Workers& workers) {
  constexpr Size kLeaf = Tree::kLeafSize, kMostTasks = 4096;
  std::vector<double> arranged(tree.size() + kLeaf), masses(tree.size() + kLeaf);
  for (Size i = 0; i < tree.size(); ++i) {
    arranged[i] = values[tree.sites[i].index], masses[i] = weights[tree.sites[i].index];
  }
  const Size width = Binning::kSums * binning.bins;
  const double longest = binning.edges[binning.bins];
  const Size leaves = static_cast<Size>(tree.leaves.size()), step = 1 + leaves / kMostTasks;
  const double reach2 = 1.0001 * longest * longest;  // no chord is longer than its arc
  std::vector<double> parts(ceil_div(leaves, step) * width);
  workers.run_ranges(leaves, step, double(tree.size()) * tree.size(), [&](Size begin, Size end) {
    const Buffer sums(width);
    for (Size k = begin; k < end; ++k) {
      const Tree::Node& own = tree.nodes[tree.leaves[k]];
      for (Size first = own.begin; first < own.end; first += kLeaf) {
        const Block block(&tree.sites[first], std::min(kLeaf, own.end - first), tree.dims);
        tree.leaves_near(own.box, reach2, [&](Index at) {
          const Tree::Node& other = tree.nodes[at];
          for (Size i = std::max<Size>(other.begin, first); i < other.end; i += kLeaf) {
            bin_leaves(metric, &tree.sites[i], {&arranged[i], &masses[i]},
                       std::min(kLeaf, other.end - i), block, {&arranged[first], &masses[first]},
                       i == first, binning, sums.data());
          }
        });
      }
    }
    for (Size j = 0; j < width; ++j) parts[begin / step * width + j] = sum_lanes(sums[j]);
  });
  std::fill_n(out, width, 0.0);
  for (std::size_t j = 0; j < parts.size(); ++j) out[j % width] += parts[j];
}
