// Nearest neighbours and the maximin order. Ties go to the lower index.
#pragma once

#include "search/tree.hpp"

namespace fpcore {

// Lists of neighbours are nearest first, and padded with this.
constexpr Index kNoNeighbor = -1;

// The m sites of the tree that are nearest to each target.
void nearest_neighbors(const Tree& tree, Points targets, Size m,
                       Index* out,  // (targets, m)
                       const Workers& workers);

// The m nearest to each point among those that come before it in `order`.
void ordered_neighbors(Points points,
                       const Index* order,  // (points), a permutation
                       Size m,
                       Index* out,  // (points, m)
                       const Workers& workers);

// Starts nearest the centre; each later site is the farthest from all those before it.
void maximin_order(const Tree& tree,
                   Index* out,  // (sites)
                   const Workers& workers);

}  // namespace fpcore
