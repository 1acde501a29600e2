// Finds the nearest neighbours of all sites of a tile, among a short list of candidates.
#include "search/shared_neighbors.hpp"

#include <tuple>

#include "search/neighbors.hpp"

namespace fpcore {
namespace {

// Finds which values are the m smallest, without sorting them. A histogram settles all but those in
// the bin of the mth.
class Selection {
 public:
  explicit Selection(Size size) : bins_(size), undecided_(size) {}

  // Sets chosen (size) to 1 for the m smallest of the nonnegative values (size), and to 0 for the
  // rest. Equal values rank by their sites' indices. Returns the mth smallest. It is quickest if
  // `bound` is a little above that.
  double choose(const double* values, const Site* sites, Size m, double bound,
                std::uint8_t* __restrict chosen) {
    constexpr int kBins = 64;
    const Size size = static_cast<Size>(bins_.size());
    const double scale = (kBins - 1) / std::max(bound, 1e-100);
    int* __restrict bins = bins_.data();
    for (Size j = 0; j < size; ++j) {
      bins[j] = static_cast<int>(std::min(values[j] * scale, kBins - 1.0));
    }
    Index counts[kBins] = {};
    for (Size j = 0; j < size; ++j) {
      ++counts[bins[j]];
    }
    int last_bin = 0;
    Size wanted = m;
    for (; counts[last_bin] < wanted; ++last_bin) {
      wanted -= counts[last_bin];
    }

    for (Size j = 0; j < size; ++j) {
      chosen[j] = bins[j] < last_bin;
    }
    Index* undecided = undecided_.data();
    Size found = 0;
    for (Index j = 0; j < size; ++j) {
      undecided[found] = j;
      found += bins[j] == last_bin;
    }
    std::nth_element(undecided, undecided + wanted - 1, undecided + found, [=](Index a, Index b) {
      return std::tie(values[a], sites[a].index) < std::tie(values[b], sites[b].index);
    });
    for (Size k = 0; k < wanted; ++k) {
      chosen[undecided[k]] = 1;
    }
    return values[undecided[wanted - 1]];
  }

 private:
  std::vector<int> bins_;
  std::vector<Index> undecided_;
};

// Returns a table (sites, candidates) with 1 where the candidate is among the site's m nearest.
std::vector<std::uint8_t> neighbor_table(const std::vector<Site>& candidates, const Tile& tile,
                                         Size m) {
  const Size size = static_cast<Size>(candidates.size());
  std::vector<double> axes(kMaxDims * size);
  double bound = 0;
  for (Size j = 0; j < size; ++j) {
    for (int k = 0; k < kMaxDims; ++k) {
      axes[k * size + j] = candidates[j].x[k];
    }
    bound = std::max(bound, squared_span(tile.box, candidates[j]));
  }

  std::vector<std::uint8_t> table(tile.size * size);
  std::vector<double> squares(size);
  Selection selection(size);
  for (Size i = 0; i < tile.size; ++i) {
    const Site site = tile.sites[i];
    for (Size j = 0; j < size; ++j) {
      const Site candidate{{axes[j], axes[size + j], axes[2 * size + j]}, 0};
      squares[j] = squared_distance(candidate, site);
    }
    selection.choose(squares.data(), candidates.data(), m, bound, &table[i * size]);
  }
  return table;
}

}  // namespace

std::vector<Site> sites_around(const Tree& tree, Points sources, const Box& box, Size m) {
  constexpr double kWidest = 0.7;  // the box's half diagonal over its centre's farthest neighbour
  Site center{};
  for (int k = 0; k < kMaxDims; ++k) {
    center.x[k] = box.low[k] / 2 + box.high[k] / 2;
  }
  std::vector<Index> nearest(m);
  nearest_neighbors(tree, {center.x, 1, tree.dims}, m, nearest.data(), Workers{});
  const double farthest = squared_distance(center, Site::of(sources, nearest.back()));
  std::vector<Site> sites;
  if (squared_span(box, center) <= kWidest * kWidest * farthest) {
    double reach = 0;
    for (const Index i : nearest) {
      reach = std::max(reach, squared_span(box, Site::of(sources, i)));
    }
    tree.sites_near(box, 1.000001 * reach + 1e-100, sites);
  }
  return sites;
}

// Every point of the box has m sources within the mth smallest span, so none farther can count.
std::vector<Site> possible_neighbors(const std::vector<Site>& sources, const Box& box, Size m) {
  const Size size = static_cast<Size>(sources.size());
  std::vector<double> spans(size);
  double bound = 0;
  for (Size j = 0; j < size; ++j) {
    spans[j] = squared_span(box, sources[j]);
    bound = std::max(bound, spans[j]);
  }
  std::vector<std::uint8_t> nearest(size);
  const double reach =
      Selection(size).choose(spans.data(), sources.data(), m, bound, nearest.data());

  std::vector<Site> kept(size);
  Size count = 0;
  for (Size j = 0; j < size; ++j) {
    kept[count] = sources[j];
    count += nearest[j] | (box.squared_gap(sources[j]) <= reach);
  }
  kept.resize(count);
  return kept;
}

SharedNeighbors shared_neighbors(const std::vector<Site>& candidates, const Tile& tile, Size m) {
  const Size size = static_cast<Size>(candidates.size());
  const std::vector<std::uint8_t> table = neighbor_table(candidates, tile, m);
  std::vector<Index> uses(size);
  for (Size i = 0; i < tile.size; ++i) {
    for (Size j = 0; j < size; ++j) {
      uses[j] += table[i * size + j];
    }
  }

  SharedNeighbors found;
  std::vector<Index> fringe;
  found.sources.reserve(size);
  fringe.reserve(size);
  for (Index j = 0; j < size; ++j) {
    if (uses[j] == tile.size) {
      found.sources.push_back(candidates[j].index);
    } else if (uses[j] > 0) {
      fringe.push_back(j);
    }
  }
  found.common = static_cast<Size>(found.sources.size());
  for (const Index j : fringe) {
    found.sources.push_back(candidates[j].index);
  }

  // The spare entry takes the write that follows the last neighbour.
  found.others.resize(tile.size * (m - found.common) + 1);
  Index* next = found.others.data();
  for (Size i = 0; i < tile.size; ++i) {
    Index position = static_cast<Index>(found.common);
    for (const Index j : fringe) {
      *next = position++;
      next += table[i * size + j];
    }
  }
  found.others.pop_back();
  return found;
}

}  // namespace fpcore
