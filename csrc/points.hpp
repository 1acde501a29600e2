// The integer types of the compiled core, and its view of an array of points.
#pragma once

#include <cstddef>
#include <cstdint>

namespace fpcore {

using Size = std::ptrdiff_t;
using Index = std::int32_t;  // the position of a point

constexpr int kMaxDims = 3;

// A view of points that the caller owns, stored row by row.
struct Points {
  const double* data;  // (size, dims)
  Size size;
  int dims;

  const double* operator[](Size i) const { return data + i * dims; }
  Points slice(Size begin, Size end) const { return {(*this)[begin], end - begin, dims}; }
};

// Returns a / b rounded up, for a >= 0 and b > 0.
constexpr Size ceil_div(Size a, Size b) { return (a + b - 1) / b; }

}  // namespace fpcore
