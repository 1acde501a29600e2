// Declares the neighbourhoods and the moments of the local variance (Stevens and Olsen 2003).
#pragma once

#include "survey/groups.hpp"

namespace fpcore {

// Site i[k] gives its neighbour j[k] the weight w[k]. The entries of one site are adjacent.
struct Neighbors {
  const Code* i;
  const Code* j;
  const double* w;
  Size size;
};

// The same, in arrays of their own.
struct NeighborLists {
  std::vector<Code> i;
  std::vector<Code> j;
  std::vector<double> w;
};

// Returns each site's neighbours in order of distance, with itself first. Two sites are neighbours
// if either is among the other's m nearest in their group, so a group of fewer than m has none.
// A neighbour's weight is its survey weight, tapered linearly by rank. Each site's sum to 1.
NeighborLists tapered_neighbors(Points points, const double* survey_weights,
                                const std::vector<Size>& group_offsets, Size m,
                                const Workers& workers);

// Solves (G + sign × A) x = b in place, where A is the 0-1 matrix of the neighbours among n sites,
// and G the diagonal matrix of their numbers. Where the matrix is singular, one solution is chosen.
// It is quick if neighbours have near numbers, and may need n² / 2 doubles otherwise.
void solve_on_neighbors(Neighbors neighbors, Size n, double sign, double* b);

// Adds factor_i Σ_j w_ij (z_j − Σ_k w_ik z_k)^power over the sites i to each domain's sums, where z
// counts as zero outside the domain.
void local_moments(Neighbors neighbors,
                   const double* factors,  // (sites)
                   Grouping sites,         // the site of each member
                   Grouping domains, Columns z, int power,
                   double* out);  // (domains, columns)

}  // namespace fpcore
