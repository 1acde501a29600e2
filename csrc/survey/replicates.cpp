// Implements the summary of replicate weights, for a block of rows at a time.
#include "survey/replicates.hpp"

#include <algorithm>
#include <cmath>

namespace fpcore {
namespace {

// A block's changes under some hundred replicates stay in the cache between the two passes.
constexpr Size kRowsPerBlock = 512;
constexpr Size kBlocksPerTask = 32;

// Summarises the rows from `first` on. `changes` has room for (replicates, kRowsPerBlock).
void summarize_block(const std::vector<const double*>& replicates, const double* full_weights,
                     Size first, Size size, const std::uint64_t* multipliers, double marked,
                     double* __restrict changes, const ReplicateSummary& out) {
  const Size count = static_cast<Size>(replicates.size());
  double divisors[kRowsPerBlock];
  double is_counted[kRowsPerBlock];
  double sums[kRowsPerBlock] = {};
  double squares[kRowsPerBlock] = {};
  double largest[kRowsPerBlock] = {};
  double omissions[kRowsPerBlock] = {};
  std::uint64_t patterns[kRowsPerBlock] = {};
  for (Size i = 0; i < size; ++i) {
    is_counted[i] = full_weights[first + i] > 0;
    divisors[i] = is_counted[i] ? full_weights[first + i] : 1;
  }
  for (Size r = 0; r < count; ++r) {
    const double* weights = replicates[r] + first;
    for (Size i = 0; i < size; ++i) {
      const double change = is_counted[i] * (weights[i] / divisors[i] - 1);
      changes[r * kRowsPerBlock + i] = change;
      sums[i] += weights[i];
      squares[i] += change * change;
      largest[i] = std::max(largest[i], std::abs(change));
    }
    for (Size i = 0; i < size; ++i) {
      omissions[i] += static_cast<int>(std::abs(weights[i]) <= 0);
    }
  }
  for (Size r = 0; r < count; ++r) {
    for (Size i = 0; i < size; ++i) {
      const double change = changes[r * kRowsPerBlock + i];
      const double limit = marked * largest[i];
      const std::int64_t sign = (change > limit) - (change < -limit);
      patterns[i] += multipliers[r] * static_cast<std::uint64_t>(sign);
    }
  }
  for (Size i = 0; i < size; ++i) {
    out.averages[first + i] = sums[i] / double(count);
    out.squares[first + i] = squares[i];
    out.largest[first + i] = largest[i];
    out.omissions[first + i] = is_counted[i] * omissions[i];
    out.patterns[first + i] = patterns[i];
  }
}

}  // namespace

void summarize_replicates(const std::vector<const double*>& replicates, const double* full_weights,
                          Size rows, const std::uint64_t* multipliers, double marked,
                          const ReplicateSummary& out, const Workers& workers) {
  const double work = double(rows) * double(replicates.size());
  workers.run_ranges(rows, kRowsPerBlock * kBlocksPerTask, work, [&](Size begin, Size end) {
    std::vector<double> changes(replicates.size() * kRowsPerBlock);
    for (Size first = begin; first < end; first += kRowsPerBlock) {
      const Size size = std::min(kRowsPerBlock, end - first);
      summarize_block(replicates, full_weights, first, size, multipliers, marked, changes.data(),
                      out);
    }
  });
}

}  // namespace fpcore
