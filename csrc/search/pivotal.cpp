#include "search/pivotal.hpp"

#include <numeric>

namespace fpcore {
namespace {

constexpr double kDecided = 1e-12;  // a probability this close to 0 or 1

// Nearest neighbours among the sites of a tree that have not been removed.
class Remaining {
 public:
  struct Nearest {
    double square;
    Index site;
  };

  explicit Remaining(const Tree& tree)
      : tree_(tree),
        parents_(tree.nodes.size()),
        counts_(tree.nodes.size()),
        leaves_(tree.size()),
        slots_(tree.size()) {
    std::iota(slots_.begin(), slots_.end(), 0);
    for (Index at = 0; at < static_cast<Index>(tree.nodes.size()); ++at) {
      const Tree::Node& node = tree.nodes[at];
      counts_[at] = static_cast<Index>(node.size());
      if (node.is_leaf()) {
        std::fill_n(&leaves_[node.begin], node.size(), at);
      } else {
        parents_[at + 1] = parents_[node.right] = at;
      }
    }
  }

  // An inner node counts as occupied until both its children are empty.
  void remove(Index site) {
    Index at = leaves_[site];
    Index* first = &slots_[tree_.nodes[at].begin];
    Index* slot = std::find(first, first + counts_[at], site);
    *slot = first[--counts_[at]];
    while (at != 0 && counts_[at] == 0 && counts_[sibling(at)] == 0) counts_[at = parents_[at]] = 0;
  }

  // Improves on `best` if another site is strictly nearer, climbing from the site's own leaf.
  Nearest nearest(Index site, Nearest best) const {
    Index at = leaves_[site];
    search(at, site, best);
    for (; at != 0 && !holds_ball(at, tree_.sites[site], best.square); at = parents_[at]) {
      search(sibling(at), site, best);
    }
    return best;
  }

 private:
  Index sibling(Index at) const {
    const Index parent = parents_[at];
    return at == parent + 1 ? tree_.nodes[parent].right : parent + 1;
  }

  bool holds_ball(Index at, const Site& centre, double square) const {
    const Box &box = tree_.nodes[at].box, &all = tree_.nodes[0].box;
    bool holds = true;
    for (int k = 0; k < tree_.dims; ++k) {
      const double below = centre.x[k] - box.low[k], above = box.high[k] - centre.x[k];
      holds &= (below * below >= square) | (box.low[k] == all.low[k]);
      holds &= (above * above >= square) | (box.high[k] == all.high[k]);
    }
    return holds;
  }

  void search(Index at, Index site, Nearest& best) const {
    const Tree::Node& node = tree_.nodes[at];
    const Site& query = tree_.sites[site];
    if (counts_[at] == 0 || !(node.box.squared_gap(query) < best.square)) return;
    if (!node.is_leaf()) {
      const bool right_first = tree_.nodes[node.right].box.squared_gap(query) <
                               tree_.nodes[at + 1].box.squared_gap(query);
      search(right_first ? node.right : at + 1, site, best);
      search(right_first ? at + 1 : node.right, site, best);
      return;
    }
    Nearest found = best;
    for (Index k = node.begin; k < node.begin + counts_[at]; ++k) {
      const Index other = slots_[k];
      const double square = squared_distance(tree_.sites[other], query) + (other == site) * 1e300;
      found.site = square < found.square ? other : found.site;
      found.square = std::min(found.square, square);
    }
    best = found;
  }

  const Tree& tree_;
  std::vector<Index> parents_, counts_, leaves_;
  std::vector<Index> slots_;  // each leaf's remaining sites come first
};

}  // namespace

// A chain of nearest neighbours ends in a mutual pair. Following chains finds such pairs in the
// tree's order, which keeps the search in cache.
void local_pivotal(const Tree& tree, const double* probabilities, const double* uniforms,
                   bool* chosen, const Workers& workers) {
  Remaining remaining(tree);
  std::vector<double> p(tree.size());
  std::vector<char> chained(tree.size());
  const auto decided = [&](Index site) { return !(p[site] > kDecided && p[site] < 1 - kDecided); };
  for (Index site = 0; site < tree.size(); ++site) {
    p[site] = probabilities[tree.sites[site].index];
    if (decided(site)) remaining.remove(site);
  }

  std::vector<Index> chain;
  for (Index start = 0; start < tree.size(); ++start) {
    if (start % 4096 == 0) workers.poll();
    while (!chain.empty() || !decided(start)) {
      if (chain.empty()) chained[chain.emplace_back(start)] = true;
      const Index a = chain.back(), before = chain.size() > 1 ? chain[chain.size() - 2] : -1;
      const double square =
          before < 0 ? 1e299 : squared_distance(tree.sites[a], tree.sites[before]);
      const Index b = remaining.nearest(a, {square, before}).site;
      if (b < 0) {  // the last one holds nothing but rounding error
        p[a] = p[a] > 0.5;
        remaining.remove(a);
        chain.clear();
      } else if (!chained[b]) {
        chained[chain.emplace_back(b)] = true;
      } else {
        const double sum = p[a] + p[b], most = std::min(sum, 1.0), least = sum - most;
        const bool a_wins = *uniforms++ * (most - least) < p[a] - least;
        p[a] = a_wins ? most : least;
        p[b] = a_wins ? least : most;
        for (; chained[b]; chain.pop_back()) chained[chain.back()] = false;
        for (const Index site : {a, b}) {
          if (decided(site)) remaining.remove(site);
        }
      }
    }
  }
  for (Index site = 0; site < tree.size(); ++site) chosen[tree.sites[site].index] = p[site] > 0.5;
}

}  // namespace fpcore
