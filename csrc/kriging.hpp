// Describes the simple kriging of many targets, which is done tile by tile.
#pragma once

#include "correlation.hpp"
#include "search/shared_neighbors.hpp"

namespace fpcore {

// Where the results go. A target that the tiles leave to a direct method gets a variance of NaN.
struct Kriged {
  double* values;     // (targets, q): the kriging of q columns
  double* variances;  // (targets)
  Size q;
};

// Kriging from all n observations, whose covariance matrix is V. A target with the covariances k
// has the values k' weights, and the variance partial_sill + nugget - k' inv(V) k.
struct GlobalKriging {
  const Correlation& correlation;
  double partial_sill;
  double nugget;
  Points observed;
  const double* precision;  // (n, n): inv(V)
  const double* weights;    // (n, q)

  // An error in the correlation with an observation, times that observation's sensitivity, is the
  // typical error in a prediction. It may reach `negligible` for each observation, and `tolerance`
  // times a target's kriging standard deviation for all of them together.
  const double* sensitivities;  // (n)
  double negligible;
  double tolerance;
};

// Kriging of each target from its m nearest observations.
struct LocalKriging {
  const Correlation& correlation;
  double partial_sill;
  double nugget;
  Points observed;
  Points targets;
  Points searched_observed;  // the coordinates in which the neighbours are found
  const Tree& tree;          // of searched_observed
  Points searched_targets;
  Size m;
  const double* columns;  // (observed, q)
  const double* noise;    // (observed): each one's own variance beyond the nugget, or null
};

}  // namespace fpcore
