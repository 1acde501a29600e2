// Mixtures of the laws of mean + sd * e, for Chambers-Dunstan sums.
#pragma once

#include <algorithm>
#include <vector>

#include "parallel.hpp"

namespace fpcore {

// Group g holds the rows from offsets[g] to offsets[g + 1].
struct Groups {
  const std::int64_t* offsets;
  Size count;

  Size size(Size g) const { return offsets[g + 1] - offsets[g]; }
  Size total() const { return offsets[count]; }
};

struct Laws {
  const double *mean, *sd;  // an sd of zero is a point
  const double* mass;       // null for ones
  Groups groups;

  double mass_of(Size i) const { return mass ? mass[i] : 1.0; }
};

// Each group has its own, ascending.
struct Thresholds {
  const double* at;
  Groups groups;
};

// Stands for normal laws close to N(mean, sd^2). In its units, each of them is its own law
// convolved with some N(shift, excess), where the excess may be negative.
struct Cell {
  static constexpr int kMoments = 16;
  double mean, sd;
  double moments[kMoments];  // of those N(shift, excess) about zero, summed with their masses
};

// A share of one group's rows. Shares depend on the sizes alone, never on the thread count.
struct Share {
  Size group, begin, end;
};

template <class Longest>
std::vector<Share> share_out(Groups groups, Longest longest) {
  std::vector<Share> shares;
  for (Size g = 0; g < groups.count; ++g) {
    const Size first = groups.offsets[g], size = groups.size(g), parts = ceil_div(size, longest(g));
    for (Size k = 0; k < parts; ++k) {
      shares.push_back({g, first + size * k / parts, first + size * (k + 1) / parts});
    }
  }
  return shares;
}

// Sets out (thresholds) to the sum over shares of what add(begin, end, at, count, sums) adds.
template <class Add>
void sum_shares(Groups rows, Thresholds thresholds, double* out, const Workers& workers, Add add) {
  const Groups& targets = thresholds.groups;
  const auto shares = share_out(rows, [&](Size g) {
    const Size most = std::clamp<Size>((Size{1} << 20) / (1 + targets.size(g)), 2, 1024);
    return std::max<Size>(4096, ceil_div(rows.size(g), most));
  });
  const Size count = static_cast<Size>(shares.size());
  std::vector<Size> starts(count + 1);
  double work = 0;
  for (Size k = 0; k < count; ++k) {
    starts[k + 1] = starts[k] + targets.size(shares[k].group);
    work += double(shares[k].end - shares[k].begin) * double(4 + starts[k + 1] - starts[k]);
  }
  std::vector<double> parts(starts[count]);
  workers.run(count, work, [&](Size k) {
    const auto [g, begin, end] = shares[k];
    if (targets.size(g) == 0) return;
    add(begin, end, thresholds.at + targets.offsets[g], targets.size(g), &parts[starts[k]]);
  });
  std::fill_n(out, targets.total(), 0.0);
  for (Size k = 0; k < count; ++k) {
    double* sums = out + targets.offsets[shares[k].group];
    for (Size j = starts[k]; j < starts[k + 1]; ++j) *sums++ += parts[j];
  }
}

// How many of the ascending values lie below x. It does not branch on them.
inline Size count_below(const double* values, Size size, double x) {
  Size first = 0;
  for (; size > 1; size -= size / 2) first += values[first + size / 2 - 1] < x ? size / 2 : 0;
  return first + (size == 1 && values[first] < x);
}

}  // namespace fpcore
