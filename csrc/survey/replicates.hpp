// Declares the summary of each row's replicate weights, which shows the design behind them.
#pragma once

#include <vector>

#include "parallel.hpp"

namespace fpcore {

// Each array has an entry for each row. A change is a replicate's weight over the full sample's,
// less one. A row of weight zero has no changes.
struct ReplicateSummary {
  double* averages;         // of the replicates' weights
  double* squares;          // the sum of the squared changes
  double* largest;          // the largest absolute change
  double* omissions;        // the number of replicates that leave the row out
  std::uint64_t* patterns;  // Σ multiplier × sign, over the marked changes, with wrapping around
};

// Summarises the rows. A change is marked if it exceeds the share `marked` of its row's largest.
void summarize_replicates(const std::vector<const double*>& replicates,  // each (rows)
                          const double* full_weights, Size rows,
                          const std::uint64_t* multipliers,  // (replicates)
                          double marked, const ReplicateSummary& out, const Workers& workers);

}  // namespace fpcore
