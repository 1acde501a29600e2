#include "search/neighbors.hpp"

#include <limits>
#include <numeric>
#include <utility>

namespace fpcore {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr Size kQueriesPerTask = 512;
constexpr Size kMostCandidates = 384;
constexpr double kMargin = 1.7;  // of the squared radius

// One search after another in the same tree, among the sites whose index is below a limit.
class Search {
 public:
  Search(const Tree& tree, Size m) : tree_(tree), m_(m), squares_(m), found_(m) {}

  // Returns how many were found.
  Size run(const Site& query, Index limit) {
    query_ = query;
    limit_ = limit;
    count_ = 0;
    if (tree_.nodes.empty() || m_ == 0) return 0;
    if (!select_within(kMargin * worst_)) {
      count_ = 0;
      worst_ = kInfinity;
      descend(0);
    }
    return count_;
  }

  Index operator[](Size k) const { return found_[k]; }

 private:
  // Successive queries are close, so the last one's radius, with a margin, usually holds enough
  // sites. Sorted by buckets first, they go into the list with hardly a mispredicted branch.
  bool select_within(double reach2) {
    if (!(reach2 > 1e-200 && reach2 < kInfinity)) return false;
    double squares[kMostCandidates + Tree::kLeafSize];
    Index indices[kMostCandidates + Tree::kLeafSize];
    Size kept = 0;
    if (!collect(0, reach2, squares, indices, kept) || kept < m_) return false;

    constexpr int kBuckets = 64;
    const double scale = (kBuckets - 1) / reach2;
    std::uint16_t starts[kBuckets + 1] = {}, order[kMostCandidates];
    for (Size i = 0; i < kept; ++i) ++starts[1 + int(squares[i] * scale)];
    std::partial_sum(starts, starts + kBuckets, starts);
    for (Size i = 0; i < kept; ++i) order[starts[int(squares[i] * scale)]++] = std::uint16_t(i);
    for (Size i = 0; i < kept; ++i) offer(squares[order[i]], indices[order[i]]);
    return true;
  }

  // False if there are too many.
  bool collect(Index at, double reach2, double* squares, Index* indices, Size& kept) const {
    const Tree::Node& node = tree_.nodes[at];
    if (!(node.box.squared_gap(query_) <= reach2)) return true;
    if (!node.is_leaf()) {
      return collect(at + 1, reach2, squares, indices, kept) &&
             collect(node.right, reach2, squares, indices, kept);
    }
    if (node.size() > Tree::kLeafSize) return false;
    kept += filter(&tree_.sites[node.begin], node.size(), reach2, squares + kept, indices + kept);
    return kept <= kMostCandidates;
  }

  Size filter(const Site* sites, Size size, double reach2, double* squares, Index* indices) const {
    const Site query = query_;
    const Index limit = limit_;
    Size kept = 0;
    for (Size i = 0; i < size; ++i) {
      squares[kept] = squared_distance(sites[i], query);
      indices[kept] = sites[i].index;
      kept += (squares[kept] <= reach2) & (sites[i].index < limit);
    }
    return kept;
  }

  void descend(Index at) {
    const Tree::Node& node = tree_.nodes[at];
    if (node.is_leaf()) return scan(node);
    std::pair<double, Index> near{tree_.nodes[at + 1].box.squared_gap(query_), at + 1};
    std::pair<double, Index> far{tree_.nodes[node.right].box.squared_gap(query_), node.right};
    if (far.first < near.first) std::swap(near, far);
    if (near.first <= worst_) descend(near.second);
    if (far.first <= worst_) descend(far.second);
  }

  void scan(const Tree::Node& leaf) {
    // Of a large leaf, whose sites coincide and are sorted by index, only the first m can matter.
    const Size size = leaf.size() > Tree::kLeafSize ? std::min(leaf.size(), m_) : leaf.size();
    for (Size start = 0; start < size; start += Tree::kLeafSize) {
      const Site* sites = &tree_.sites[leaf.begin + start];
      double squares[Tree::kLeafSize];
      Index indices[Tree::kLeafSize];
      const Size kept =
          filter(sites, std::min(Tree::kLeafSize, size - start), worst_, squares, indices);
      for (Size i = 0; i < kept; ++i) offer(squares[i], indices[i]);
    }
  }

  void offer(double square, Index index) {
    const auto beats = [&](Size k) {
      return square < squares_[k] || (square == squares_[k] && index < found_[k]);
    };
    if (count_ == m_ && !beats(m_ - 1)) return;
    Size k = count_ < m_ ? count_++ : m_ - 1;
    for (; k > 0 && beats(k - 1); --k) {
      squares_[k] = squares_[k - 1];
      found_[k] = found_[k - 1];
    }
    squares_[k] = square;
    found_[k] = index;
    if (count_ == m_) worst_ = squares_[m_ - 1];
  }

  const Tree& tree_;
  const Size m_;
  std::vector<double> squares_;
  std::vector<Index> found_;
  Site query_{};
  Index limit_ = 0;
  Size count_ = 0;
  double worst_ = kInfinity;
};

}  // namespace

void nearest_neighbors(const Tree& tree, Points targets, Size m, Index* out,
                       const Workers& workers) {
  const double work = 100.0 * m * targets.size;
  workers.run_ranges(targets.size, kQueriesPerTask, work, [&](Size begin, Size end) {
    Search search(tree, m);
    for (Size i = begin; i < end; ++i) {
      const Size count = search.run(Site::of(targets, i), std::numeric_limits<Index>::max());
      for (Size k = 0; k < m; ++k) out[i * m + k] = k < count ? search[k] : kNoNeighbor;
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
      Search search(tree, m);
      for (Size i = begin; i < end; ++i) {
        const Site& site = tree.sites[i];
        if (site.index < size / 2) continue;
        const Size count = search.run(site, site.index);
        Index* row = out + order[site.index] * m;
        for (Size k = 0; k < m; ++k) row[k] = k < count ? order[search[k]] : kNoNeighbor;
      }
    });
  }
}

}  // namespace fpcore
