// Builds the k-d tree, by halving each box across its longest side.
#include "search/tree.hpp"

#include <tuple>
#include <utility>

namespace fpcore {
namespace {

using Node = Tree::Node;

// Halving the box adapts to clusters; below this depth, halving the count bounds the recursion.
constexpr int kMidpointDepth = 64;
// Subtrees at this depth are built in parallel.
constexpr int kSharedDepth = 2;

// Orders sites by their coordinates, and coincident sites by their index.
bool precedes(const Site& a, const Site& b) {
  return std::tie(a.x[0], a.x[1], a.x[2], a.index) < std::tie(b.x[0], b.x[1], b.x[2], b.index);
}

// Returns a leaf with the smallest box around the sites [begin, end).
Node enclosing_leaf(const Site* sites, Index begin, Index end) {
  Box box;
  for (int k = 0; k < kMaxDims; ++k) {
    box.low[k] = sites[begin].x[k];
    box.high[k] = sites[begin].x[k];
  }
  for (Index i = begin + 1; i < end; ++i) {
    for (int k = 0; k < kMaxDims; ++k) {
      box.low[k] = std::min(box.low[k], sites[i].x[k]);
      box.high[k] = std::max(box.high[k], sites[i].x[k]);
    }
  }
  return {box, begin, end, 0};
}

// Returns whether a node is too large for a leaf, and has distinct sites to separate.
bool must_split(const Node& node) { return node.size() > Tree::kLeafSize && !node.box.is_point(); }

// Reorders the node's sites into two non-empty halves, and returns where the second begins.
Index split(Site* sites, const Node& node, int depth) {
  const Box& box = node.box;
  int axis = 0;
  for (int k = 1; k < kMaxDims; ++k) {
    if (box.high[k] - box.low[k] > box.high[axis] - box.low[axis]) {
      axis = k;
    }
  }
  if (depth >= kMidpointDepth) {
    const Index half = node.begin + static_cast<Index>(node.size() / 2);
    std::nth_element(sites + node.begin, sites + half, sites + node.end,
                     [axis](const Site& a, const Site& b) {
                       return a.x[axis] != b.x[axis] ? a.x[axis] < b.x[axis] : precedes(a, b);
                     });
    return half;
  }
  double middle = box.low[axis] + (box.high[axis] - box.low[axis]) / 2;
  if (!(middle > box.low[axis])) {
    middle = box.high[axis];
  }
  Index boundary = node.begin;
  // This partition swaps every site, so that it never branches.
  for (Index i = node.begin; i < node.end; ++i) {
    const bool left = sites[i].x[axis] < middle;
    std::swap(sites[i], sites[boundary]);
    boundary += left;
  }
  return boundary;
}

// Appends the subtree of the sites [begin, end) to `nodes`, in depth-first order.
void build(Site* sites, Index begin, Index end, int depth, std::vector<Node>& nodes,
           const Workers& workers) {
  const std::size_t at = nodes.size();
  nodes.push_back(enclosing_leaf(sites, begin, end));
  if (!must_split(nodes[at])) {
    return std::sort(sites + begin, sites + end, precedes);
  }

  const Index bounds[] = {begin, split(sites, nodes[at], depth), end};
  if (depth >= kSharedDepth || workers.threads == 1) {
    build(sites, bounds[0], bounds[1], depth + 1, nodes, workers);
    nodes[at].right = static_cast<Index>(nodes.size());
    build(sites, bounds[1], bounds[2], depth + 1, nodes, workers);
    return;
  }

  // Each half is built in an array of its own, and its links are shifted as it is appended.
  std::vector<Node> halves[2];
  workers.run(2, 60.0 * (end - begin), [&](Size side) {
    const Workers share{workers.threads / 2};
    build(sites, bounds[side], bounds[side + 1], depth + 1, halves[side], share);
  });
  for (const std::vector<Node>& half : halves) {
    const Index offset = static_cast<Index>(nodes.size());
    nodes[at].right = offset;  // The second half's offset is the one that stays.
    for (Node node : half) {
      if (!node.is_leaf()) {
        node.right += offset;
      }
      nodes.push_back(node);
    }
  }
}

// Returns the points as sites, in their given order.
std::vector<Site> sites_of(Points points) {
  std::vector<Site> sites;
  sites.reserve(points.size);
  for (Size i = 0; i < points.size; ++i) {
    sites.push_back(Site::of(points, i));
  }
  return sites;
}

}  // namespace

Tree::Tree(Points points, const Workers& workers) : Tree(sites_of(points), points.dims, workers) {}

Tree::Tree(std::vector<Site> given, int dimensions, const Workers& workers)
    : dims(dimensions), sites(std::move(given)) {
  if (!sites.empty()) {
    build(sites.data(), 0, static_cast<Index>(size()), 0, nodes, workers);
  }
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    if (nodes[i].is_leaf()) {
      leaves.push_back(static_cast<Index>(i));
    }
  }
}

void Tree::sites_near(const Box& box, double squared_reach, std::vector<Site>& out) const {
  leaves_near(box, squared_reach, [&](Index leaf) {
    std::size_t kept = out.size();
    out.resize(kept + nodes[leaf].size());
    for (Index i = nodes[leaf].begin; i < nodes[leaf].end; ++i) {
      out[kept] = sites[i];
      kept += box.squared_gap(sites[i]) < squared_reach;
    }
    out.resize(kept);
  });
}

void count_candidates(const Tree& sources, const Tree& targets, double cutoff, double* out,
                      const Workers& workers) {
  const Size leaves = static_cast<Size>(targets.leaves.size());
  workers.run_ranges(leaves, 64, 30.0 * targets.size(), [&](Size begin, Size end) {
    for (Size k = begin; k < end; ++k) {
      const Node& leaf = targets.nodes[targets.leaves[k]];
      double count = 0;
      sources.leaves_near(leaf.box, cutoff * cutoff, [&](Index at) {
        count += sources.nodes[at].box.is_point() ? 1 : sources.nodes[at].size();
      });
      if (leaf.box.is_point()) {
        count /= leaf.size();
      }
      for (Index i = leaf.begin; i < leaf.end; ++i) {
        out[targets.sites[i].index] = count;
      }
    }
  });
}

}  // namespace fpcore
