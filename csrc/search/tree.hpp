// A k-d tree whose layout depends on the set of points alone, not on their order.
#pragma once

#include <algorithm>
#include <vector>

#include "parallel.hpp"
#include "points.hpp"

namespace fpcore {

struct Site {
  double x[kMaxDims];  // zero beyond the points' dimension
  Index index;         // the position in the caller's array

  static Site of(Points points, Size i) {
    Site site{{0, 0, 0}, static_cast<Index>(i)};
    for (int k = 0; k < points.dims; ++k) site.x[k] = points[i][k];
    return site;
  }
};

inline double squared_distance(const Site& a, const Site& b) {
  const double u = a.x[0] - b.x[0], v = a.x[1] - b.x[1], w = a.x[2] - b.x[2];
  return u * u + v * v + w * w;
}

struct Box {
  double low[kMaxDims], high[kMaxDims];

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

class Tree {
 public:
  // Only a leaf of coincident sites can be larger.
  static constexpr Size kLeafSize = 32;

  struct Node {
    Box box;
    Index begin, end;  // its sites
    Index right;       // 0 for a leaf; the left child is the next node

    bool is_leaf() const { return right == 0; }
    Size size() const { return end - begin; }
  };

  Tree(Points points, const Workers& workers);
  Tree(std::vector<Site> sites, int dims, const Workers& workers);

  Size size() const { return static_cast<Size>(sites.size()); }

  // Calls visit(node index) for each leaf less than sqrt(reach2) from the box, left to right.
  template <class Visit>
  void leaves_near(const Box& box, double reach2, Visit&& visit, Index at = 0) const {
    if (nodes.empty() || !(nodes[at].box.squared_gap(box) < reach2)) return;
    if (nodes[at].is_leaf()) return visit(at);
    leaves_near(box, reach2, visit, at + 1);
    leaves_near(box, reach2, visit, nodes[at].right);
  }

  // Appends the sites less than sqrt(reach2) from the box.
  void sites_near(const Box& box, double reach2, std::vector<Site>& out) const;

  int dims;
  std::vector<Site> sites;  // within a leaf, sorted by coordinates and then by index
  std::vector<Node> nodes;
  std::vector<Index> leaves;
};

// For each target, about how many sources a sum within `cutoff` visits.
void count_candidates(const Tree& sources, const Tree& targets, double cutoff,
                      double* out,  // (targets)
                      const Workers& workers);

}  // namespace fpcore
