// Compiles every vector kernel for one instruction set.
//
// The target is set by a pragma after all shared headers, not by a compiler flag. Templates of the
// standard library thus stay baseline code, whichever copy the linker keeps. For the same reason
// the other headers in this folder include nothing.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cmath>
#include <cstring>
#include <memory>
#include <new>
#include <numeric>
#include <type_traits>
#include <utility>
#include <vector>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "kernels.hpp"

#define FPCORE_PRAGMA_TEXT(text) _Pragma(#text)
#define FPCORE_PRAGMA(text) FPCORE_PRAGMA_TEXT(text)

#if defined(FPCORE_TARGET) && defined(__clang__)
FPCORE_PRAGMA(clang attribute push(__attribute__((target(FPCORE_TARGET))), apply_to = function))
#elif defined(FPCORE_TARGET)
FPCORE_PRAGMA(GCC push_options)
FPCORE_PRAGMA(GCC target(FPCORE_TARGET))
#endif

namespace fpcore::FPCORE_LEVEL {

// clang-format off
#include "vector/simd.hpp"
#include "vector/wide.hpp"
#include "vector/elementary.hpp"
#include "vector/correlate.hpp"
#include "vector/block.hpp"
#include "vector/matrices.hpp"
#include "vector/sums.hpp"
#include "vector/variogram.hpp"
#include "vector/grid.hpp"
#include "vector/sparse.hpp"
#include "vector/triangle.hpp"
#include "vector/vecchia.hpp"
#include "vector/products.hpp"
#include "vector/chebyshev.hpp"
#include "vector/global_kriging.hpp"
#include "vector/local_kriging.hpp"
#include "vector/registers.hpp"
#include "vector/reml.hpp"
#include "vector/cdf.hpp"
#include "vector/cells.hpp"
// clang-format on

extern const Kernels kKernels;
const Kernels kKernels{FPCORE_LEVEL_NAME,   matrix,         upper_matrix,
                       derivative_matrices, group_sums,     group_forms,
                       near_sums,           binned_pairs,   spread,
                       interpolate,         count_within,   pairs_within,
                       correlate_squares,   conditionals,   likelihood,
                       substitute,          krige_globally, krige_locally,
                       small_criterion,     normal_sums,    empirical_sums,
                       gather_cells,        cell_sums};

}  // namespace fpcore::FPCORE_LEVEL

#if defined(FPCORE_TARGET) && defined(__clang__)
FPCORE_PRAGMA(clang attribute pop)
#elif defined(FPCORE_TARGET)
FPCORE_PRAGMA(GCC pop_options)
#endif
