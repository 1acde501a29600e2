// Provides what every binding needs: checked views of NumPy arrays, and a way to run without the
// GIL.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <chrono>
#include <cmath>
#include <limits>

#include "kernels.hpp"

namespace fpcore::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Doubles = Array<double>;
using Offsets = Array<std::int64_t>;

// Returns the kernels of the instruction set in use.
const Kernels& kernels();

// Each of these adds the functions of one file in this folder to the module.
void bind_search(py::module_& module);
void bind_covariance(py::module_& module);
void bind_sums(py::module_& module);
void bind_vecchia(py::module_& module);
void bind_kriging(py::module_& module);
void bind_scoring(py::module_& module);
void bind_mixtures(py::module_& module);
void bind_surveys(py::module_& module);

// Raises ValueError in Python unless the condition holds.
inline void require(bool condition, const char* message) {
  if (!condition) {
    throw py::value_error(message);
  }
}

// Returns a view of an array of shape (n, 1 to 3) as points.
inline Points points_of(const Doubles& array) {
  require(array.ndim() == 2 && array.shape(1) >= 1 && array.shape(1) <= kMaxDims,
          "points must have shape (n, 1 to 3)");
  require(array.shape(0) < std::numeric_limits<Index>::max(), "too many points");
  return {array.data(), array.shape(0), static_cast<int>(array.shape(1))};
}

// Returns a view of an array of shape (n, dims) as points.
inline Points points_of(const Doubles& array, int dims) {
  const Points points = points_of(array);
  require(points.dims == dims, "the points differ in dimension");
  return points;
}

// Returns the points after checking that they are finite. A NaN would derail a tree's comparisons.
inline Points finite(Points points) {
  const auto is_finite = [](double x) { return std::isfinite(x); };
  require(std::all_of(points[0], points[points.size], is_finite), "points must be finite");
  return points;
}

// Returns the data of an array, after checking that its shape is (size).
template <class T>
const T* vector_of(const Array<T>& array, Size size) {
  require(array.ndim() == 1 && array.shape(0) == size, "a vector has the wrong length");
  return array.data();
}

// Refuses a correlation whose derivatives the kernels cannot compute.
inline void require_derivatives(const Correlation& c) {
  require(c.family != Family::kDistance && c.taper_radius == 0 &&
              (c.family != Family::kTable || c.table_count() >= 2),
          "the correlation has no derivatives");
}

// Runs job(workers) without the GIL, and lets Ctrl-C stop it.
template <class Job>
auto without_gil(int threads, Job job) {
  using Clock = std::chrono::steady_clock;
  require(threads >= 1, "threads must be positive");
  const auto poll = [last = Clock::now()]() mutable {
    if (Clock::now() - last < std::chrono::milliseconds(100)) {
      return;
    }
    const py::gil_scoped_acquire acquire;
    if (PyErr_CheckSignals() != 0) {
      throw py::error_already_set();
    }
    last = Clock::now();
  };
  const py::gil_scoped_release release;
  return job(Workers{threads, poll});
}

}  // namespace fpcore::bindings
