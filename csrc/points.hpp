// Views of caller-owned arrays.
#pragma once

#include <cstddef>
#include <cstdint>

namespace fpcore {

using Size = std::ptrdiff_t;
using Index = std::int32_t;  // the position of a point

constexpr int kMaxDims = 3;

struct Points {
  const double* data;  // (size, dims)
  Size size;
  int dims;

  const double* operator[](Size i) const { return data + i * dims; }
  Points slice(Size begin, Size end) const { return {(*this)[begin], end - begin, dims}; }
};

constexpr Size ceil_div(Size a, Size b) { return (a + b - 1) / b; }

}  // namespace fpcore
