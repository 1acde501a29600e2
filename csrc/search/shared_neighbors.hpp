// Declares the search for the nearest neighbours of all sites of a tile at once. It finds the same
// neighbours as nearest_neighbors().
#pragma once

#include "search/tiles.hpp"

namespace fpcore {

// Returns sites of a tree that include the m nearest to every point of the box. Returns none if the
// box is so wide that its points share few neighbours. The tree is that of the `sources`.
std::vector<Site> sites_around(const Tree& tree, Points sources, const Box& box, Size m);

// Returns those of the sources that may be among the m nearest to some point of the box. There must
// be at least m sources, and m must be positive.
std::vector<Site> possible_neighbors(const std::vector<Site>& sources, const Box& box, Size m);

// The m nearest neighbours of each site of a tile.
struct SharedNeighbors {
  std::vector<Index> sources;  // the neighbours of any site, starting with those common to all
  Size common = 0;             // how many are common to all
  std::vector<Index> others;   // (sites, m - common): each site's others, as ascending positions in
                               // `sources`
};

// Finds the neighbours of a tile's sites among the candidates from possible_neighbors().
SharedNeighbors shared_neighbors(const std::vector<Site>& candidates, const Tile& tile, Size m);

}  // namespace fpcore
