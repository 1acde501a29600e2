// Declares a k-d tree (Bentley 1975), whose layout depends on the set of points alone and not on
// their order.
#pragma once

#include <algorithm>
#include <vector>

#include "parallel.hpp"
#include "points.hpp"

namespace fpcore {

// A point, together with its position in the caller's array.
struct Site {
  double x[kMaxDims];  // zero beyond the points' dimension
  Index index;         // the position in the caller's array

  // Returns the site of point i.
  static Site of(Points points, Size i) {
    Site site{{0, 0, 0}, static_cast<Index>(i)};
    for (int k = 0; k < points.dims; ++k) {
      site.x[k] = points[i][k];
    }
    return site;
  }
};

// Returns the squared Euclidean distance between two sites.
inline double squared_distance(const Site& a, const Site& b) {
  const double u = a.x[0] - b.x[0];
  const double v = a.x[1] - b.x[1];
  const double w = a.x[2] - b.x[2];
  return u * u + v * v + w * w;
}

// A box whose sides are parallel to the axes.
struct Box {
  double low[kMaxDims];
  double high[kMaxDims];

  // Returns the least squared distance to the box with the corners `from` and `to` (kMaxDims).
  double squared_gap(const double* from, const double* to) const {
    double sum = 0;
    for (int k = 0; k < kMaxDims; ++k) {
      // Clamping compiles without branches, which a maximum with zero does not.
      const double nearest = std::min(std::max(from[k], low[k]), high[k]);
      const double gap = nearest - std::min(std::max(nearest, from[k]), to[k]);
      sum += gap * gap;
    }
    return sum;
  }
  double squared_gap(const Box& other) const { return squared_gap(other.low, other.high); }
  double squared_gap(const Site& site) const { return squared_gap(site.x, site.x); }
  bool is_point() const { return std::equal(low, low + kMaxDims, high); }
};

// A binary tree of boxes. Each node holds a consecutive run of `sites`, and node 0 is the root.
class Tree {
 public:
  // A leaf holds at most this many sites, unless they all coincide.
  static constexpr Size kLeafSize = 32;

  // The smallest box around the sites from `begin` up to `end`.
  struct Node {
    Box box;
    Index begin;
    Index end;
    Index right;  // the right child, or 0 for a leaf; the left child is the next node

    bool is_leaf() const { return right == 0; }
    Size size() const { return end - begin; }
  };

  Tree(Points points, const Workers& workers);
  Tree(std::vector<Site> sites, int dims, const Workers& workers);

  Size size() const { return static_cast<Size>(sites.size()); }

  // Calls visit(node index) for each leaf less than sqrt(squared_reach) from the box, left to
  // right.
  template <class Visit>
  void leaves_near(const Box& box, double squared_reach, Visit&& visit, Index node = 0) const {
    if (nodes.empty() || !(nodes[node].box.squared_gap(box) < squared_reach)) {
      return;
    }
    if (nodes[node].is_leaf()) {
      return visit(node);
    }
    leaves_near(box, squared_reach, visit, node + 1);
    leaves_near(box, squared_reach, visit, nodes[node].right);
  }

  // Appends the sites less than sqrt(squared_reach) from the box.
  void sites_near(const Box& box, double squared_reach, std::vector<Site>& out) const;

  int dims;
  std::vector<Site> sites;  // within a leaf, sorted by coordinates and then by index
  std::vector<Node> nodes;
  std::vector<Index> leaves;
};

// Sets out (targets) to about how many sources a sum within `cutoff` visits for each target.
void count_candidates(const Tree& sources, const Tree& targets, double cutoff,
                      double* out,  // (targets)
                      const Workers& workers);

}  // namespace fpcore
