// Declares Fisher scoring within bounds, which estimates the parameters of every kriging model.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "points.hpp"

namespace fpcore {

using Numbers = std::vector<double>;

// A criterion, which is -2 times a log-likelihood, near a point with k coordinates.
struct Quadratic {
  double value;
  Numbers gradient;  // (k)
  Numbers hessian;   // (k, k): the expected Hessian, or the average information's
};

// Returns the criterion at a point, or nothing if the covariance matrix is singular there.
using Objective = std::function<std::optional<Quadratic>(const Numbers&)>;

// The limits of a descent. Each vector has an entry for each coordinate.
struct Limits {
  Numbers lower;
  Numbers upper;
  Numbers longest_steps;
  int most_iterations;
};

// Where a descent ended, and the criterion there.
struct Optimum {
  Numbers x;
  double value;
  bool converged;
};

// Returns the local minimum that Fisher scoring reaches from x, for a criterion of n observations.
// There is none if the covariance matrix is singular at x.
std::optional<Optimum> descend(const Objective&, const Limits&, Size n, Numbers x);

}  // namespace fpcore
