// Minimises a criterion by Fisher scoring within bounds, with secant corrections to the
// information. There are k coordinates, at most five, and a matrix (k, k) is stored row by row.
#include "scoring.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace fpcore {
namespace {

constexpr int kMostBacktracks = 12;
constexpr double kTolerance = 1e-9;   // A smaller decrease per observation is not worth a step.
constexpr double kStalled = 2e-5;     // Steps that gain less than this are on a flat ridge.
constexpr int kMostStalls = 3;        // So many of them in a row count as convergence.
constexpr double kNegligible = 1e-3;  // Rounding errors may hide so small a decrease.
constexpr double kLongStep = 0.02;    // A long step predicts this decrease for each observation.
constexpr double kArmijo = 1e-4;      // A step must achieve this share of the predicted decrease.
constexpr double kDamping = 0.9;      // A secant may remove at most this share of the curvature.

// These floors keep a Hessian positive definite. The second applies once its diagonal is 1.
constexpr double kLeastDiagonal = 1e-8;
constexpr double kLeastEigenvalue = 1e-10;
constexpr int kJacobiSweeps = 8;  // They converge quadratically, and this is ample for k = 5.

// A point, and the criterion near it.
struct Iterate {
  Numbers x;
  Quadratic criterion;
};

// A step that was taken, and the change that it made in the gradient.
struct Secant {
  Numbers step;
  Numbers change;
};

double dot(const Numbers& a, const Numbers& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

// Returns a - b.
Numbers minus(Numbers a, const Numbers& b) {
  std::transform(a.begin(), a.end(), b.begin(), a.begin(), std::minus<>());
  return a;
}

// Returns the product of a matrix and a vector.
Numbers times(const Numbers& matrix, const Numbers& x) {
  const Size k = x.size();
  Numbers product(k);
  for (Size i = 0; i < k; ++i) {
    product[i] = std::inner_product(x.begin(), x.end(), matrix.begin() + i * k, 0.0);
  }
  return product;
}

// Adds factor * x x' to a matrix.
void add_outer_product(Numbers& matrix, const Numbers& x, double factor) {
  const Size k = x.size();
  for (Size i = 0; i < k; ++i) {
    for (Size j = 0; j < k; ++j) {
      matrix[i * k + j] += factor * x[i] * x[j];
    }
  }
}

// Returns the expected Hessian after a BFGS update for each secant. Under a wrong model the
// expected Hessian is not the true one, and alone converges only linearly.
Numbers with_secants(Numbers hessian, const std::vector<Secant>& secants) {
  for (auto [step, change] : secants) {
    const Numbers expected_change = times(hessian, step);
    const double curvature = dot(step, expected_change);
    if (!(curvature > 0)) {
      continue;
    }
    // Powell's damping keeps the matrix positive definite where the criterion is concave.
    const double shortfall = curvature - dot(step, change);
    if (shortfall > kDamping * curvature) {
      const double weight = kDamping * curvature / shortfall;
      for (std::size_t i = 0; i < change.size(); ++i) {
        change[i] = expected_change[i] + weight * (change[i] - expected_change[i]);
      }
    }
    add_outer_product(hessian, expected_change, -1 / curvature);
    add_outer_product(hessian, change, 1 / dot(step, change));
  }
  return hessian;
}

// Rotates two rows or columns of k entries, each `stride` apart, by the angle of this tangent.
void rotate(double* a, double* b, Size k, Size stride, double tangent) {
  const double cosine = 1 / std::sqrt(1 + tangent * tangent);
  for (Size i = 0; i < k * stride; i += stride) {
    const double old_a = a[i];
    a[i] = cosine * (old_a - tangent * b[i]);
    b[i] = cosine * (b[i] + tangent * old_a);
  }
}

// Returns a symmetric matrix with its eigenvalues raised to the floor. Jacobi's rotations find
// them.
Numbers positive_definite(Numbers matrix, Size k) {
  Numbers axes(k * k);
  for (Size i = 0; i < k; ++i) {
    axes[i * k + i] = 1;
  }
  for (int sweep = 0; sweep < kJacobiSweeps; ++sweep) {
    for (Size i = 0; i < k; ++i) {
      for (Size j = i + 1; j < k; ++j) {
        if (std::abs(matrix[i * k + j]) < 1e-8 * kLeastEigenvalue) {
          continue;
        }
        const double gap = (matrix[j * k + j] - matrix[i * k + i]) / (2 * matrix[i * k + j]);
        const double tangent = 1 / (gap + std::copysign(std::hypot(gap, 1.0), gap));
        rotate(&matrix[i * k], &matrix[j * k], k, 1, tangent);
        rotate(&matrix[i], &matrix[j], k, k, tangent);
        rotate(&axes[i * k], &axes[j * k], k, 1, tangent);
        matrix[i * k + j] = 0;
        matrix[j * k + i] = 0;
      }
    }
  }
  Numbers raised(k * k);
  for (Size i = 0; i < k; ++i) {
    const Numbers axis(axes.begin() + i * k, axes.begin() + (i + 1) * k);
    add_outer_product(raised, axis, std::max(matrix[i * k + i], kLeastEigenvalue));
  }
  return raised;
}

// The quadratic g's + s'Hs / 2 of a step s, with a positive definite H, and the bounds on s.
struct StepProblem {
  Numbers gradient;
  Numbers hessian;
  Numbers low;
  Numbers high;
};

// On a face of the box of bounds, each coordinate is in one of these places.
enum Place { kFree, kLow, kHigh, kPlaces };

// Returns the step that minimises the quadratic in the plane of a face, by Gauss-Jordan
// elimination.
Numbers minimum_on_face(const StepProblem& problem, const std::vector<Place>& face) {
  const Size k = face.size();
  Numbers matrix = problem.hessian;
  Numbers step(k);
  for (Size i = 0; i < k; ++i) {
    step[i] = -problem.gradient[i];
    if (face[i] != kFree) {
      std::fill_n(&matrix[i * k], k, 0.0);
      matrix[i * k + i] = 1;
      step[i] = face[i] == kLow ? problem.low[i] : problem.high[i];
    }
  }
  for (Size pivot = 0; pivot < k; ++pivot) {
    for (Size i = 0; i < k; ++i) {
      const double multiple = i == pivot ? 0 : matrix[i * k + pivot] / matrix[pivot * k + pivot];
      for (Size j = 0; j < k; ++j) {
        matrix[i * k + j] -= multiple * matrix[pivot * k + j];
      }
      step[i] -= multiple * step[pivot];
    }
  }
  for (Size i = 0; i < k; ++i) {
    step[i] /= matrix[i * k + i];
  }
  return step;
}

// Returns the step within the bounds that minimises the quadratic. It is the minimum on one of the
// 3^k faces, which are few enough to try them all. Face 0 gives Newton's own step.
Numbers best_step(const StepProblem& problem) {
  const Size k = problem.gradient.size();
  const long faces = std::lround(std::pow(double{kPlaces}, k));
  Numbers best(k);
  double lowest = 0;
  std::vector<Place> face(k);
  for (long number = 0; number < faces; ++number) {
    long digits = number;
    for (Place& place : face) {
      place = Place(digits % kPlaces);
      digits /= kPlaces;
    }
    const Numbers step = minimum_on_face(problem, face);
    bool is_within = true;
    for (Size i = 0; i < k; ++i) {
      is_within &=
          std::isfinite(step[i]) && problem.low[i] <= step[i] && step[i] <= problem.high[i];
    }
    if (!is_within) {
      continue;
    }
    if (number == 0) {
      return step;
    }
    const double value = dot(problem.gradient, step) + dot(step, times(problem.hessian, step)) / 2;
    if (value < lowest) {
      lowest = value;
      best = step;
    }
  }
  return best;
}

// Returns the step of Fisher scoring from a point. A coordinate that reaches a limit is put exactly
// on it, so that a variance can be zero.
Numbers scoring_step(const Iterate& here, const std::vector<Secant>& secants,
                     const Limits& limits) {
  const Size k = here.x.size();
  Numbers hessian = with_secants(here.criterion.hessian, secants);
  Numbers scales(k);
  Numbers low(k);
  Numbers high(k);
  for (Size i = 0; i < k; ++i) {
    scales[i] = std::sqrt(std::max(hessian[i * k + i], kLeastDiagonal));
    low[i] = std::max(limits.lower[i] - here.x[i], -limits.longest_steps[i]);
    high[i] = std::min(limits.upper[i] - here.x[i], limits.longest_steps[i]);
  }
  for (Size i = 0; i < k * k; ++i) {
    hessian[i] /= scales[i / k] * scales[i % k];
  }
  hessian = positive_definite(hessian, k);
  for (Size i = 0; i < k * k; ++i) {
    hessian[i] *= scales[i / k] * scales[i % k];
  }
  return best_step({here.criterion.gradient, hessian, low, high});
}

// Returns the criterion near x, unless it is singular there or its derivatives are not finite.
std::optional<Iterate> visit(const Objective& objective, const Numbers& x) {
  const std::optional<Quadratic> criterion = objective(x);
  if (!criterion) {
    return std::nullopt;
  }
  double sum = criterion->value;
  sum = std::accumulate(criterion->gradient.begin(), criterion->gradient.end(), sum);
  sum = std::accumulate(criterion->hessian.begin(), criterion->hessian.end(), sum);
  if (!std::isfinite(sum)) {
    return std::nullopt;
  }
  return Iterate{x, *criterion};
}

// Backtracks along a step until Armijo's condition holds, and returns that point if there is one.
std::optional<Iterate> line_search(const Objective& objective, const Limits& limits,
                                   const Iterate& here, const Numbers& step) {
  const double decrease = -dot(here.criterion.gradient, step);
  double length = 1;
  Numbers x(step.size());
  for (int trial = 0; trial < kMostBacktracks; ++trial) {
    for (std::size_t i = 0; i < x.size(); ++i) {
      x[i] = std::clamp(here.x[i] + length * step[i], limits.lower[i], limits.upper[i]);
    }
    const std::optional<Iterate> there = visit(objective, x);
    if (!there) {
      length /= 4;
      continue;
    }
    if (there->criterion.value < here.criterion.value - kArmijo * length * decrease) {
      return there;
    }
    // The next trial is the minimum of the parabola through both points, within safe limits.
    const double above_tangent = there->criterion.value - here.criterion.value + length * decrease;
    length *= std::clamp(length * decrease / (2 * above_tangent), 0.1, 0.5);
  }
  return std::nullopt;
}

}  // namespace

std::optional<Optimum> descend(const Objective& objective, const Limits& limits, Size n,
                               Numbers x) {
  const std::optional<Iterate> start = visit(objective, x);
  if (!start) {
    return std::nullopt;
  }
  Iterate here = *start;
  std::vector<Secant> secants;  // the last k at most
  int stalls = 0;
  for (int iteration = 0; iteration < limits.most_iterations; ++iteration) {
    const Numbers step = scoring_step(here, secants, limits);
    const double decrease = -dot(here.criterion.gradient, step);
    if (decrease < kTolerance * n) {
      return Optimum{here.x, here.criterion.value, true};
    }

    const std::optional<Iterate> there = line_search(objective, limits, here, step);
    if (!there && secants.empty()) {
      return Optimum{here.x, here.criterion.value, decrease < kNegligible};
    }
    if (!there) {
      secants.clear();  // They may have misled the step, so it is tried without them.
      continue;
    }
    stalls = here.criterion.value - there->criterion.value < kStalled ? stalls + 1 : 0;
    if (stalls == kMostStalls) {
      return Optimum{there->x, there->criterion.value, true};
    }

    if (secants.size() == x.size()) {
      secants.erase(secants.begin());
    }
    secants.push_back(
        {minus(there->x, here.x), minus(there->criterion.gradient, here.criterion.gradient)});
    if (decrease > kLongStep * n) {
      secants.clear();  // So long a step says little about the curvature at its end.
    }
    here = *there;
  }
  return Optimum{here.x, here.criterion.value, false};
}

}  // namespace fpcore
