// Declares the searches for nearest neighbours, and the maximin order that Vecchia's approximation
// uses (Guinness 2018). Of equally near neighbours, the one with the lower index comes first.
#pragma once

#include "search/tree.hpp"

namespace fpcore {

// Lists of neighbours are nearest first, and padded with this.
constexpr Index kNoNeighbor = -1;

// Finds the m sites of the tree that are nearest to each target.
void nearest_neighbors(const Tree& tree, Points targets, Size m,
                       Index* out,  // (targets, m)
                       const Workers& workers);

// Finds the m nearest neighbours of each point among those that come before it in `order`.
void ordered_neighbors(Points points,
                       const Index* order,  // (points), a permutation
                       Size m,
                       Index* out,  // (points, m)
                       const Workers& workers);

// Finds the maximin order. It starts with the site nearest the centre, and each later site is the
// one farthest from all of those before it.
void maximin_order(const Tree& tree,
                   Index* out,  // (sites)
                   const Workers& workers);

}  // namespace fpcore
