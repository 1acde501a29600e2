// Finds the exact maximin order (Guinness 2018), by a tournament on the k-d tree.
#include <limits>

#include "search/neighbors.hpp"

namespace fpcore {
namespace {

// This squared distance marks a site as chosen, and loses to every real one.
constexpr double kChosen = -1;

// Tracks each site's squared distance from the nearest chosen site. Each node of the tree knows its
// winner, the site for which that distance is greatest, so the root's winner is the next to choose.
class Tournament {
 public:
  struct Winner {
    double square;  // its squared distance from the chosen sites
    Index site;
  };

  explicit Tournament(const Tree& tree)
      : tree_(tree),
        squares_(tree.size(), std::numeric_limits<double>::infinity()),
        winners_(tree.nodes.size(), Winner{std::numeric_limits<double>::infinity(), 0}) {}

  Winner winner() const { return winners_[0]; }
  bool is_chosen(Size site) const { return squares_[site] == kChosen; }

  // Marks a site as chosen, and updates the distances and the winners around it.
  void choose(Index site) {
    squares_[site] = kChosen;
    update(0, tree_.sites[site]);
  }

 private:
  // Updates a subtree for a newly chosen site. A node can change only if that site is nearer to its
  // box than its winner is to the sites chosen before.
  void update(Index at, const Site& chosen) {
    const Tree::Node& node = tree_.nodes[at];
    if (!node.is_leaf()) {
      for (const Index child : {at + 1, node.right}) {
        if (tree_.nodes[child].box.squared_gap(chosen) < winners_[child].square) {
          update(child, chosen);
        }
      }
      const bool right = winners_[node.right].square > winners_[at + 1].square;
      winners_[at] = winners_[right ? node.right : at + 1];
      return;
    }
    Winner best{kChosen, node.begin};
    for (Index i = node.begin; i < node.end; ++i) {
      const double square = std::min(squares_[i], squared_distance(tree_.sites[i], chosen));
      squares_[i] = square;
      best.site = square > best.square ? i : best.site;
      best.square = std::max(best.square, square);
    }
    winners_[at] = best;
  }

  const Tree& tree_;
  std::vector<double> squares_;
  std::vector<Winner> winners_;
};

// Returns the site that is nearest to the centre of the box around all sites.
Index most_central(const Tree& tree) {
  const Box& box = tree.nodes[0].box;
  Site centre{};
  for (int k = 0; k < kMaxDims; ++k) {
    centre.x[k] = (box.low[k] + box.high[k]) / 2;
  }
  const auto nearer = [&](const Site& a, const Site& b) {
    return squared_distance(a, centre) < squared_distance(b, centre);
  };
  const auto first = tree.sites.begin();
  return static_cast<Index>(std::min_element(first, tree.sites.end(), nearer) - first);
}

}  // namespace

void maximin_order(const Tree& tree, Index* out, const Workers& workers) {
  if (tree.size() == 0) {
    return;
  }
  Tournament tournament(tree);
  Size count = 0;
  for (Index site = most_central(tree);; site = tournament.winner().site) {
    tournament.choose(site);
    out[count] = tree.sites[site].index;
    ++count;
    if (count % 4096 == 0) {
      workers.poll();
    }
    if (!(tournament.winner().square > 0)) {
      break;
    }
  }
  // The sites that are left repeat locations that are already chosen, and come last.
  for (Size site = 0; site < tree.size(); ++site) {
    if (!tournament.is_chosen(site)) {
      out[count] = tree.sites[site].index;
      ++count;
    }
  }
}

}  // namespace fpcore
