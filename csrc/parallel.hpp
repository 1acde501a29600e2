// Shares work among standard threads. No thread outlives a call, so forking is safe.
#pragma once

#include <functional>

#include "points.hpp"

namespace fpcore {

// The threads that one call of a kernel may use, and the way to cancel that call.
struct Workers {
  int threads = 1;
  // The calling thread runs this between tasks. It throws to cancel the work, as on Ctrl-C.
  std::function<void()> poll = [] {};

  // Calls task(0), ..., task(count - 1), each once, in any order. `work` is the rough total in
  // covariance evaluations: small jobs stay on the calling thread. Rethrows the first exception.
  void run(Size count, double work, const std::function<void(Size)>& task) const;

  // Calls task(begin, end) on consecutive ranges of at most `step` that cover [0, size).
  void run_ranges(Size size, Size step, double work,
                  const std::function<void(Size, Size)>& task) const;
};

}  // namespace fpcore
