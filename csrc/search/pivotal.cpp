// Implements the local pivotal method (Grafström, Lundström and Schelin 2012) on a k-d tree.
#include "search/pivotal.hpp"

#include <numeric>

namespace fpcore {
namespace {

// A site is decided when its inclusion probability is this close to 0 or 1.
constexpr double kDecided = 1e-12;

// Finds nearest neighbours among the sites of a tree that have not been removed.
class UndecidedSites {
 public:
  // A site, and its squared distance from the query.
  struct Nearest {
    double square;
    Index site;
  };

  explicit UndecidedSites(const Tree& tree)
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
        parents_[at + 1] = at;
        parents_[node.right] = at;
      }
    }
  }

  // Removes a site from its leaf. An inner node counts as occupied until both its children are
  // empty.
  void remove(Index site) {
    Index at = leaves_[site];
    Index* first = &slots_[tree_.nodes[at].begin];
    Index* slot = std::find(first, first + counts_[at], site);
    --counts_[at];
    *slot = first[counts_[at]];
    while (at != 0 && counts_[at] == 0 && counts_[sibling(at)] == 0) {
      at = parents_[at];
      counts_[at] = 0;
    }
  }

  // Returns the nearest other site if it is strictly nearer than `best`, and otherwise `best`. The
  // search climbs from the site's own leaf.
  Nearest nearest(Index site, Nearest best) const {
    Index at = leaves_[site];
    search(at, site, best);
    for (; at != 0 && !holds_ball(at, tree_.sites[site], best.square); at = parents_[at]) {
      search(sibling(at), site, best);
    }
    return best;
  }

 private:
  // Returns the other child of a node's parent.
  Index sibling(Index at) const {
    const Index parent = parents_[at];
    return at == parent + 1 ? tree_.nodes[parent].right : parent + 1;
  }

  // Returns whether a node's box holds all of the ball with this squared radius that lies within
  // the root's box. If so, no site outside the node can be nearer.
  bool holds_ball(Index at, const Site& centre, double square) const {
    const Box& box = tree_.nodes[at].box;
    const Box& all = tree_.nodes[0].box;
    bool holds = true;
    for (int k = 0; k < tree_.dims; ++k) {
      const double below = centre.x[k] - box.low[k];
      const double above = box.high[k] - centre.x[k];
      holds &= (below * below >= square) | (box.low[k] == all.low[k]);
      holds &= (above * above >= square) | (box.high[k] == all.high[k]);
    }
    return holds;
  }

  // Replaces `best` if a subtree holds a site that is nearer to `site`.
  void search(Index at, Index site, Nearest& best) const {
    const Tree::Node& node = tree_.nodes[at];
    const Site& query = tree_.sites[site];
    if (counts_[at] == 0 || !(node.box.squared_gap(query) < best.square)) {
      return;
    }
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
      // A huge penalty keeps a site from being its own neighbour, without a branch.
      const double square = squared_distance(tree_.sites[other], query) + (other == site) * 1e300;
      found.site = square < found.square ? other : found.site;
      found.square = std::min(found.square, square);
    }
    best = found;
  }

  const Tree& tree_;
  std::vector<Index> parents_;
  std::vector<Index> counts_;
  std::vector<Index> leaves_;
  std::vector<Index> slots_;  // each leaf's undecided sites come first
};

}  // namespace

// A chain of nearest neighbours ends in a mutual pair. Following chains finds such pairs in the
// tree's order, which keeps the search in cache.
void local_pivotal(const Tree& tree, const double* probabilities, const double* uniforms,
                   bool* chosen, const Workers& workers) {
  UndecidedSites undecided(tree);
  std::vector<double> p(tree.size());
  std::vector<char> in_chain(tree.size());
  const auto decided = [&](Index site) { return !(p[site] > kDecided && p[site] < 1 - kDecided); };
  for (Index site = 0; site < tree.size(); ++site) {
    p[site] = probabilities[tree.sites[site].index];
    if (decided(site)) {
      undecided.remove(site);
    }
  }

  std::vector<Index> chain;
  for (Index start = 0; start < tree.size(); ++start) {
    if (start % 4096 == 0) {
      workers.poll();
    }
    while (!chain.empty() || !decided(start)) {
      if (chain.empty()) {
        chain.push_back(start);
        in_chain[start] = true;
      }
      const Index a = chain.back();
      const Index before = chain.size() > 1 ? chain[chain.size() - 2] : -1;
      const double square =
          before < 0 ? 1e299 : squared_distance(tree.sites[a], tree.sites[before]);
      const Index b = undecided.nearest(a, {square, before}).site;
      if (b < 0) {  // The last undecided site holds nothing but rounding error.
        p[a] = p[a] > 0.5;
        undecided.remove(a);
        chain.clear();
      } else if (!in_chain[b]) {
        chain.push_back(b);
        in_chain[b] = true;
      } else {
        // The winner takes as much of the sum as it can. The probability of winning keeps each
        // site's expected inclusion probability unchanged (Deville and Tillé 1998).
        const double sum = p[a] + p[b];
        const double most = std::min(sum, 1.0);
        const double least = sum - most;
        const bool a_wins = *uniforms * (most - least) < p[a] - least;
        ++uniforms;
        p[a] = a_wins ? most : least;
        p[b] = a_wins ? least : most;
        while (in_chain[b]) {
          in_chain[chain.back()] = false;
          chain.pop_back();
        }
        for (const Index site : {a, b}) {
          if (decided(site)) {
            undecided.remove(site);
          }
        }
      }
    }
  }
  for (Index site = 0; site < tree.size(); ++site) {
    chosen[tree.sites[site].index] = p[site] > 0.5;
  }
}

}  // namespace fpcore
