// Sums over pairs of points by bins of distance, for empirical semivariograms (Matheron 1963) and
// covariograms. Binning, in kernels.hpp, defines the four sums of a bin.

// The values and weights of some sites that are consecutive in the tree.
struct SiteValues {
  const double* values;
  const double* weights;
};

// Adds the pairs between the leaves a and b to sums (bins, kSums). If they are the same leaf, each
// pair counts once. Each bin that the distances reach takes one masked pass over all of the pairs,
// which for nearby leaves is quicker than sorting the pairs into bins one by one.
inline void bin_leaves(const Correlation& metric, const Site* a, SiteValues a_data, Size a_size,
                       const Block& b, SiteValues b_data, bool same_leaf, const Binning& binning,
                       Vec* sums) {
  const auto [edges, bins, products] = binning;
  constexpr Size kPairs = Tree::kLeafSize * Tree::kLeafSize / kLanes;
  Vec distances[kPairs];
  Vec terms[kPairs];
  Vec weights[kPairs];
  Vec lane_numbers{};
  for (Size lane = 0; lane < kLanes; ++lane) {
    lane_numbers[lane] = double(lane);
  }
  const Size width = b.vectors;
  const Size count = a_size * width;
  for (Size i = 0; i < a_size; ++i) {
    b.squares_from(a[i].x, distances + i * width);
  }
  if (metric.radius > 0) {
    correlate(metric, count, distances);
  } else {  // The roots must be correctly rounded, because on a grid many distances equal an edge.
    for (Size k = 0; k < count; ++k) {
      distances[k] = exact_root(distances[k]);
    }
  }
  Vec nearest = splat(HUGE_VAL);
  Vec farthest{};
  for (Size i = 0; i < a_size; ++i) {
    for (Size v = 0; v < width; ++v) {
      Vec& distance = distances[i * width + v];
      nearest = min(nearest, distance);
      farthest = max(farthest, distance);
      // Spare lanes and repeated pairs get a negative distance, which lies in no bin.
      const double partners = double(same_leaf ? i : b.size);
      distance = lane_numbers + double(v * kLanes) < partners ? distance : splat(-2.0);
      const Vec values = load(b_data.values + v * kLanes);
      const Vec gaps = values - a_data.values[i];
      terms[i * width + v] = products ? values * a_data.values[i] : 0.5 * gaps * gaps;
      weights[i * width + v] = load(b_data.weights + v * kLanes) * a_data.weights[i];
    }
  }
  const double shortest = *std::min_element(scalars(&nearest), scalars(&nearest + 1));
  const Size first_bin = std::lower_bound(edges + 1, edges + bins + 1, shortest) - edges - 1;
  for (Size bin = first_bin; bin < bins; ++bin) {
    // A lower edge of -1 lets a bin that starts at zero include zero.
    const double from = edges[bin] > 0 ? edges[bin] : -1;
    const double to = edges[bin + 1];
    if (below(splat(from), farthest) == 0) {
      break;
    }
    Vec pairs{};
    Vec weight_sum{};
    Vec distance_sum{};
    Vec term_sum{};
    for (Size k = 0; k < count; ++k) {
      // A distance below the bin is moved above it, so that one more comparison settles both edges.
      const Vec moved = distances[k] > from ? distances[k] : splat(2 * to);
      const Vec inside = moved <= to ? splat(1.0) : Vec{};
      const Vec weight = inside * weights[k];
      pairs += inside;
      weight_sum += weight;
      distance_sum += weight * distances[k];
      term_sum += weight * terms[k];
    }
    Vec* own = sums + Binning::kSums * bin;
    own[0] += pairs;
    own[1] += weight_sum;
    own[2] += distance_sum;
    own[3] += term_sum;
  }
}

// Sets out (bins, kSums) to the sums over all pairs of sites, from their values and weights
// (sites). A pair's weight is the product of its sites' weights. Leaves beyond the last edge are
// never paired.
inline void binned_pairs(const Correlation& metric, const Tree& tree, const double* values,
                         const double* weights, const Binning& binning, double* out,
                         const Workers& workers) {
  constexpr Size kLeaf = Tree::kLeafSize;
  constexpr Size kMostTasks = 4096;
  std::vector<double> ordered_values(tree.size() + kLeaf);
  std::vector<double> ordered_weights(tree.size() + kLeaf);
  for (Size i = 0; i < tree.size(); ++i) {
    ordered_values[i] = values[tree.sites[i].index];
    ordered_weights[i] = weights[tree.sites[i].index];
  }
  const Size width = Binning::kSums * binning.bins;
  const double longest = binning.edges[binning.bins];
  const Size leaves = static_cast<Size>(tree.leaves.size());
  const Size step = 1 + leaves / kMostTasks;
  const double squared_reach = 1.0001 * longest * longest;  // No chord is longer than its arc.
  std::vector<double> partial_sums(ceil_div(leaves, step) * width);
  workers.run_ranges(leaves, step, double(tree.size()) * tree.size(), [&](Size begin, Size end) {
    const Buffer sums(width);
    for (Size k = begin; k < end; ++k) {
      const Tree::Node& own = tree.nodes[tree.leaves[k]];
      for (Size first = own.begin; first < own.end; first += kLeaf) {
        const Block block(&tree.sites[first], std::min(kLeaf, own.end - first), tree.dims);
        tree.leaves_near(own.box, squared_reach, [&](Index at) {
          const Tree::Node& other = tree.nodes[at];
          for (Size i = std::max<Size>(other.begin, first); i < other.end; i += kLeaf) {
            bin_leaves(metric, &tree.sites[i], {&ordered_values[i], &ordered_weights[i]},
                       std::min(kLeaf, other.end - i), block,
                       {&ordered_values[first], &ordered_weights[first]}, i == first, binning,
                       sums.data());
          }
        });
      }
    }
    for (Size j = 0; j < width; ++j) {
      partial_sums[begin / step * width + j] = sum_lanes(sums[j]);
    }
  });
  std::fill_n(out, width, 0.0);
  for (std::size_t j = 0; j < partial_sums.size(); ++j) {
    out[j % width] += partial_sums[j];
  }
}
