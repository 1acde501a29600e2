// Implements Workers: each thread takes the next task from a shared counter until none is left.
#include "parallel.hpp"

#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace fpcore {

// This is about 0.2 ms of work, which is several times the cost of starting a thread.
constexpr double kWorkPerThread = 2e5;

void Workers::run(Size count, double work, const std::function<void(Size)>& task) const {
  std::atomic<Size> next{0};
  std::exception_ptr failure;
  std::mutex failure_mutex;
  const auto take_tasks = [&](bool polls) {
    try {
      for (Size i = next++; i < count; i = next++) {
        task(i);
        if (polls) {
          poll();
        }
      }
    } catch (...) {
      // The other threads stop when they have finished their present tasks.
      next = count;
      const std::lock_guard<std::mutex> lock(failure_mutex);
      if (!failure) {
        failure = std::current_exception();
      }
    }
  };

  const double useful_threads = std::min({double(threads), double(count), work / kWorkPerThread});
  std::vector<std::thread> helpers;
  helpers.reserve(static_cast<std::size_t>(useful_threads));
  try {
    for (int i = 2; i <= useful_threads; ++i) {
      helpers.emplace_back(take_tasks, false);
    }
  } catch (const std::system_error&) {
    // The system has no more threads to give: those that started share the work.
  }
  take_tasks(true);
  for (std::thread& helper : helpers) {
    helper.join();
  }
  if (failure) {
    std::rethrow_exception(failure);
  }
}

void Workers::run_ranges(Size size, Size step, double work,
                         const std::function<void(Size, Size)>& task) const {
  run(ceil_div(size, step), work, [&](Size i) { task(i * step, std::min(size, (i + 1) * step)); });
}

}  // namespace fpcore
