// Finds exact nearest neighbours in a k-d tree.
#include "search/neighbors.hpp"

#include <limits>
#include <numeric>
#include <utility>

namespace fpcore {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr Size kQueriesPerTask = 512;
constexpr Size kMostCandidates = 384;
// A query first tries the last query's squared radius times this margin.
constexpr double kMargin = 1.7;

// Runs one search for m neighbours after another in the same tree. It keeps the nearest sites found
// so far in a sorted list, with their squared distances.
class NeighborSearch {
 public:
  NeighborSearch(const Tree& tree, Size m) : tree_(tree), m_(m), squares_(m), found_(m) {}

  // Finds the nearest sites whose index is below `limit`, and returns their number, at most m.
  Size run(const Site& query, Index limit) {
    query_ = query;
    limit_ = limit;
    count_ = 0;
    if (tree_.nodes.empty() || m_ == 0) {
      return 0;
    }
    if (!select_within(kMargin * farthest_square_)) {
      count_ = 0;
      farthest_square_ = kInfinity;
      descend(0);
    }
    return count_;
  }

  // Returns the index of neighbour k of the last query, counting from the nearest.
  Index operator[](Size k) const { return found_[k]; }

 private:
  // Tries to find the neighbours within a guessed radius, and returns whether that worked.
  //
  // Successive queries are close, so the last one's radius, with a margin, usually holds enough
  // sites. Once roughly sorted by a counting sort, they enter the list with hardly a mispredicted
  // branch.
  bool select_within(double squared_reach) {
    if (!(squared_reach > 1e-200 && squared_reach < kInfinity)) {
      return false;
    }
    double squares[kMostCandidates + Tree::kLeafSize];
    Index indices[kMostCandidates + Tree::kLeafSize];
    Size kept = 0;
    if (!collect(0, squared_reach, squares, indices, kept) || kept < m_) {
      return false;
    }

    constexpr int kBuckets = 64;
    const double scale = (kBuckets - 1) / squared_reach;
    std::uint16_t starts[kBuckets + 1] = {};
    std::uint16_t order[kMostCandidates];
    for (Size i = 0; i < kept; ++i) {
      ++starts[1 + int(squares[i] * scale)];
    }
    std::partial_sum(starts, starts + kBuckets, starts);
    for (Size i = 0; i < kept; ++i) {
      const int bucket = int(squares[i] * scale);
      order[starts[bucket]] = std::uint16_t(i);
      ++starts[bucket];
    }
    for (Size i = 0; i < kept; ++i) {
      offer(squares[order[i]], indices[order[i]]);
    }
    return true;
  }

  // Appends a subtree's eligible sites within the radius to `squares` and `indices`, and counts
  // them in `kept`. Returns false if there are more than kMostCandidates.
  bool collect(Index node_index, double squared_reach, double* squares, Index* indices,
               Size& kept) const {
    const Tree::Node& node = tree_.nodes[node_index];
    if (!(node.box.squared_gap(query_) <= squared_reach)) {
      return true;
    }
    if (!node.is_leaf()) {
      return collect(node_index + 1, squared_reach, squares, indices, kept) &&
             collect(node.right, squared_reach, squares, indices, kept);
    }
    if (node.size() > Tree::kLeafSize) {
      return false;
    }
    kept += filter(&tree_.sites[node.begin], node.size(), squared_reach, squares + kept,
                   indices + kept);
    return kept <= kMostCandidates;
  }

  // Writes the squared distances and indices of the eligible sites within the radius, and returns
  // their number.
  Size filter(const Site* sites, Size size, double squared_reach, double* squares,
              Index* indices) const {
    const Site query = query_;
    const Index limit = limit_;
    Size kept = 0;
    for (Size i = 0; i < size; ++i) {
      squares[kept] = squared_distance(sites[i], query);
      indices[kept] = sites[i].index;
      kept += (squares[kept] <= squared_reach) & (sites[i].index < limit);
    }
    return kept;
  }

  // Searches a subtree, nearer child first, and skips boxes that cannot hold a nearer neighbour.
  void descend(Index node_index) {
    const Tree::Node& node = tree_.nodes[node_index];
    if (node.is_leaf()) {
      return scan(node);
    }
    std::pair<double, Index> near{tree_.nodes[node_index + 1].box.squared_gap(query_),
                                  node_index + 1};
    std::pair<double, Index> far{tree_.nodes[node.right].box.squared_gap(query_), node.right};
    if (far.first < near.first) {
      std::swap(near, far);
    }
    if (near.first <= farthest_square_) {
      descend(near.second);
    }
    if (far.first <= farthest_square_) {
      descend(far.second);
    }
  }

  // Offers the eligible sites of a leaf to the list.
  void scan(const Tree::Node& leaf) {
    // Of a large leaf, whose sites coincide and are sorted by index, only the first m can matter.
    const Size size = leaf.size() > Tree::kLeafSize ? std::min(leaf.size(), m_) : leaf.size();
    for (Size start = 0; start < size; start += Tree::kLeafSize) {
      const Site* sites = &tree_.sites[leaf.begin + start];
      double squares[Tree::kLeafSize];
      Index indices[Tree::kLeafSize];
      const Size kept = filter(sites, std::min(Tree::kLeafSize, size - start), farthest_square_,
                               squares, indices);
      for (Size i = 0; i < kept; ++i) {
        offer(squares[i], indices[i]);
      }
    }
  }

  // Inserts a site in the sorted list, if it is among the m nearest so far.
  void offer(double square, Index index) {
    const auto is_nearer_than = [&](Size k) {
      return square < squares_[k] || (square == squares_[k] && index < found_[k]);
    };
    if (count_ == m_ && !is_nearer_than(m_ - 1)) {
      return;
    }
    if (count_ < m_) {
      ++count_;
    }
    Size k = count_ - 1;
    for (; k > 0 && is_nearer_than(k - 1); --k) {
      squares_[k] = squares_[k - 1];
      found_[k] = found_[k - 1];
    }
    squares_[k] = square;
    found_[k] = index;
    if (count_ == m_) {
      farthest_square_ = squares_[m_ - 1];
    }
  }

  const Tree& tree_;
  const Size m_;
  std::vector<double> squares_;
  std::vector<Index> found_;
  Site query_{};
  Index limit_ = 0;
  Size count_ = 0;
  double farthest_square_ = kInfinity;
};

}  // namespace

void nearest_neighbors(const Tree& tree, Points targets, Size m, Index* out,
                       const Workers& workers) {
  const double work = 100.0 * m * targets.size;
  workers.run_ranges(targets.size, kQueriesPerTask, work, [&](Size begin, Size end) {
    NeighborSearch search(tree, m);
    for (Size i = begin; i < end; ++i) {
      const Size count = search.run(Site::of(targets, i), std::numeric_limits<Index>::max());
      for (Size k = 0; k < m; ++k) {
        out[i * m + k] = k < count ? search[k] : kNoNeighbor;
      }
    }
  });
}

// The later half of the order searches a tree of all the points, the quarter before it a tree of
// the first half, and so on: at least half of each tree is eligible.
void ordered_neighbors(Points points, const Index* order, Size m, Index* out,
                       const Workers& workers) {
  for (Size size = points.size; size > 0; size /= 2) {
    std::vector<Site> sites(size);
    for (Size rank = 0; rank < size; ++rank) {
      sites[rank] = Site::of(points, order[rank]);
      sites[rank].index = static_cast<Index>(rank);
    }
    const Tree tree(std::move(sites), points.dims, workers);
    workers.run_ranges(size, kQueriesPerTask, 50.0 * m * size, [&](Size begin, Size end) {
      NeighborSearch search(tree, m);
      for (Size i = begin; i < end; ++i) {
        const Site& site = tree.sites[i];
        if (site.index < size / 2) {
          continue;
        }
        const Size count = search.run(site, site.index);
        Index* row = out + order[site.index] * m;
        for (Size k = 0; k < m; ++k) {
          row[k] = k < count ? order[search[k]] : kNoNeighbor;
        }
      }
    });
  }
}

}  // namespace fpcore
