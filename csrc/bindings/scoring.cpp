// Exposes Fisher scoring, and the compiled criterion of a small sample, to Python.
#include <pybind11/stl.h>

#include "bindings/common.hpp"

namespace fpcore::bindings {
namespace {

// Descends from x after checking the limits, and returns the tuple (x, value, converged) if it can.
std::optional<std::tuple<Numbers, double, bool>> checked_descent(const Objective& objective,
                                                                 const Limits& limits, Size n,
                                                                 const Numbers& x) {
  const std::size_t k = x.size();
  require(k >= 1 && k <= 5, "there must be 1 to 5 coordinates");
  require(limits.lower.size() == k && limits.upper.size() == k && limits.longest_steps.size() == k,
          "the limits have the wrong length");
  for (std::size_t i = 0; i < k; ++i) {
    require(limits.lower[i] <= limits.upper[i], "the limits are in the wrong order");
  }
  const std::optional<Optimum> optimum = descend(objective, limits, n, x);
  if (!optimum) {
    return std::nullopt;
  }
  return std::tuple(optimum->x, optimum->value, optimum->converged);
}

// Descends on a Python function, which gives the value, the gradient and the flattened Hessian at a
// list of coordinates, or None where the covariance is singular.
auto descend_on_function(const py::function& function, const Limits& limits, Size n,
                         const Numbers& start) {
  const auto objective = [&function](const Numbers& x) -> std::optional<Quadratic> {
    const py::object result = function(x);
    if (result.is_none()) {
      return std::nullopt;
    }
    const auto [value, gradient, hessian] = result.cast<std::tuple<double, Numbers, Numbers>>();
    require(gradient.size() == x.size() && hessian.size() == x.size() * x.size(),
            "the derivatives have the wrong length");
    return Quadratic{value, gradient, hessian};
  };
  return checked_descent(objective, limits, n, start);
}

// A small sample's criterion as a function of the coordinates (share, range), which
// solvers/kriging/parameterization.py defines. One thread at a time may use it.
class SmallObjective {
 public:
  // The correlation's range is the spacing, and its semivariogram rises from the origin as this
  // power of the distance. The floor is added to the ratio of the nugget to the partial sill.
  SmallObjective(const Correlation& c, const Doubles& points, const Doubles& columns,
                 bool restricted, double power, double floor)
      : power_(power), floor_(floor) {
    const Points placed = points_of(points);
    require_derivatives(c);
    require(c.derivatives() == 1, "the range must be the correlation's only parameter");
    require(columns.ndim() == 2 && columns.shape(0) == placed.size, "columns has the wrong shape");
    n_ = placed.size;
    q_ = columns.shape(1);
    require(q_ >= 1 && q_ <= n_, "there must be more observations than coefficients");
    criterion_ = kernels().small_criterion({c, placed, columns.data(), q_, restricted});
  }

  // Returns the criterion at each of the points (count, 2), or infinity where it is singular.
  Doubles values(const Doubles& points) {
    require(points.ndim() == 2 && points.shape(1) == 2, "points must have shape (count, 2)");
    const Size count = points.shape(0);
    const double* x = points.data();
    Doubles out(count);
    double* data = out.mutable_data();
    const py::gil_scoped_release release;
    for (Size i = 0; i < count; ++i) {
      data[i] = value(x[2 * i], x[2 * i + 1]);
    }
    return out;
  }

  auto descend(const Limits& limits, const Numbers& start) {
    require(start.size() == 2, "there must be two coordinates");
    const py::gil_scoped_release release;
    return checked_descent([this](const Numbers& x) { return quadratic(x[0], x[1]); }, limits, n_,
                           start);
  }

  // Returns log |V| and Z' inv(V) Z, for the covariance V whose partial sill is 1, or None.
  py::object terms(double share, double log_range) {
    if (!(value(share, log_range) < HUGE_VAL)) {
      return py::none();
    }
    return py::make_tuple(criterion_->log_determinant(),
                          Doubles({q_, q_}, criterion_->gram().data()));
  }

 private:
  double sill_per_signal(double log_range) const { return 1 + std::exp(power_ * log_range); }

  // Returns the nugget over the partial sill, without the floor.
  double nugget_ratio(double share, double log_range) const {
    return share / ((1 - share) * sill_per_signal(log_range));
  }

  double value(double share, double log_range) {
    return criterion_->value(std::exp(log_range), nugget_ratio(share, log_range) + floor_);
  }

  // Returns the criterion with its derivatives by the coordinates, from the chain rule.
  std::optional<Quadratic> quadratic(double share, double log_range) {
    const double ratio = nugget_ratio(share, log_range);
    const std::optional<Quadratic> at = criterion_->quadratic(std::exp(log_range), ratio + floor_);
    if (!at) {
      return std::nullopt;
    }
    // The criterion's first parameter is -log(1 + ratio). These are its derivatives.
    const double sill = sill_per_signal(log_range);
    const double variance = 1 + ratio + floor_;
    const double by_share = -1 / ((1 - share) * (1 - share) * sill * variance);
    const double by_range = ratio * power_ * (1 - 1 / sill) / variance;

    const Numbers& g = at->gradient;
    const Numbers& h = at->hessian;
    const double mixed = by_range * h[0] + h[1];
    return Quadratic{at->value,
                     {by_share * g[0], by_range * g[0] + g[1]},
                     {by_share * by_share * h[0], by_share * mixed, by_share * mixed,
                      by_range * (mixed + h[1]) + h[3]}};
  }

  double power_;
  double floor_;
  Size n_;
  Size q_;
  std::unique_ptr<SmallCriterion> criterion_;
};

}  // namespace

void bind_scoring(py::module_& module) {
  py::class_<Limits>(module, "Limits").def(py::init<Numbers, Numbers, Numbers, int>());
  module.def("descend", descend_on_function);
  py::class_<SmallObjective>(module, "SmallObjective")
      .def(py::init<const Correlation&, const Doubles&, const Doubles&, bool, double, double>())
      .def("values", &SmallObjective::values)
      .def("descend", &SmallObjective::descend)
      .def("terms", &SmallObjective::terms);
}

}  // namespace fpcore::bindings
