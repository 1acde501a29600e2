#include "search/neighbors.hpp"

#include <limits>
#include <utility>

namespace fpcore {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr Size kQueriesPerTask = 512;

// One search after another in the same tree, among the sites whose index is below a limit.
class Search {
 public:
  Search(const Tree& tree, Size m) : tree_(tree), m_(m), squares_(m), found_(m) {}

  // Returns how many were found.
  Size run(const Site& query, Index limit) {
    query_ = query;
    limit_ = limit;
    count_ = 0;
    worst_ = kInfinity;
    if (!tree_.nodes.empty() && m_ > 0) descend(0);
    return count_;
  }

  Index operator[](Size k) const { return found_[k]; }

 private:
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
      Size kept = 0;
      for (Size i = 0; i < std::min(Tree::kLeafSize, size - start); ++i) {
        squares[kept] = squared_distance(sites[i], query_);
        indices[kept] = sites[i].index;
        kept += (squares[kept] <= worst_) & (sites[i].index < limit_);
      }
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
