#include "parallel.hpp"

#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace fpcore {

// About 0.2 ms of work: several times the cost of starting a thread.
constexpr double kWorkPerThread = 2e5;

void Workers::run(Size count, double work, const std::function<void(Size)>& task) const {
  std::atomic<Size> next{0};
  std::exception_ptr failure;
  std::mutex guard;
  const auto drain = [&](bool polls) {
    try {
      for (Size i = next++; i < count; i = next++) {
        task(i);
        if (polls) poll();
      }
    } catch (...) {
      next = count;
      const std::lock_guard<std::mutex> lock(guard);
      if (!failure) failure = std::current_exception();
    }
  };

  const double useful = std::min({double(threads), double(count), work / kWorkPerThread});
  std::vector<std::thread> helpers;
  helpers.reserve(static_cast<std::size_t>(useful));
  try {
    for (int i = 2; i <= useful; ++i) helpers.emplace_back(drain, false);
  } catch (const std::system_error&) {
    // The system has no more threads to give: those that started share the work.
  }
  drain(true);
  for (std::thread& helper : helpers) helper.join();
  if (failure) std::rethrow_exception(failure);
}

void Workers::run_ranges(Size size, Size step, double work,
                         const std::function<void(Size, Size)>& task) const {
  run(ceil_div(size, step), work, [&](Size i) { task(i * step, std::min(size, (i + 1) * step)); });
}

}  // namespace fpcore
