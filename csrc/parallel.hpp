// Work sharing on standard threads. No thread outlives a call, so forking is safe.
#pragma once

#include <functional>

#include "points.hpp"

namespace fpcore {

struct Workers {
  int threads = 1;
  std::function<void()> poll = [] {};  // runs on the calling thread; throws to cancel

  // Calls task(0), ..., task(count - 1), each once, in any order. `work` is the rough total in
  // covariance evaluations: small jobs stay on the calling thread. Rethrows the first exception.
  void run(Size count, double work, const std::function<void(Size)>& task) const;

  // Calls task(begin, end) on consecutive ranges of at most `step` that cover [0, size).
  void run_ranges(Size size, Size step, double work,
                  const std::function<void(Size, Size)>& task) const;
};

}  // namespace fpcore
