// The arrays of a Chambers-Dunstan sum, and how that sum is divided among threads.
//
// Given the sample, row u of the population has the predictive distribution of mean_u + sd_u e,
// where the standardised error e has the CDF G. For each group of rows (a domain) and each of the
// group's thresholds t, the kernels return
//
//   S(t) = sum_u mass_u G((t - mean_u) / sd_u),
//
// the expected mass of the rows whose value is at most t (Chambers and Dunstan 1986). Divided by
// the total mass, S is the CDF of a mixture of the rows' distributions.
//
// vector/cdf.hpp sums S row by row. vector/cells.hpp first gathers similar rows into cells.
#pragma once

#include <algorithm>
#include <vector>

#include "parallel.hpp"

namespace fpcore {

// A division of an array into consecutive groups. Group g holds the rows from offsets[g] up to, but
// not including, offsets[g + 1].
struct Groups {
  const std::int64_t* offsets;  // (count + 1)
  Size count;

  Size size(Size group) const { return offsets[group + 1] - offsets[group]; }
  Size total() const { return offsets[count]; }
};

// The rows' predictive distributions, mean + sd * e, sorted by group. A row's mass is what it
// counts for in the sum: its number of units times their weight.
struct Distributions {
  const double* mean;  // (rows)
  const double* sd;    // (rows); an sd of zero puts all of the mass at the mean
  const double* mass;  // (rows), or null if every mass is 1
  Groups groups;

  double mass_of(Size row) const { return mass ? mass[row] : 1.0; }
};

// The thresholds t of all groups. Each group has its own, in ascending order.
struct Thresholds {
  const double* values;  // (groups.total())
  Groups groups;
};

// The ascending thresholds of one group, and the sums S(t) that are being added up at them.
struct RunningSums {
  const double* thresholds;  // (count)
  double* sums;              // (count)
  Size count;
};

// A summary of many normal distributions that are all close to N(mean, sd^2).
//
// Standardised by the cell's mean and sd, a member is N(shift, 1 + excess). That is the standard
// normal convolved with N(shift, excess), in a formal sense where the excess variance is negative.
// moments[k] is the sum over the members of their mass times the k-th moment about zero of
// N(shift, excess), so moments[0] is the cell's mass.
struct Cell {
  static constexpr int kMoments = 16;
  double mean;
  double sd;
  double moments[kMoments];
};

// The rows [begin, end) of one group, which one task handles.
struct RowRange {
  Size group;
  Size begin;
  Size end;
};

// Cuts each group into nearly equal ranges of at most most_rows(group) rows. The cuts depend on the
// sizes alone, so rounding does not change with the number of threads.
template <class MostRows>
std::vector<RowRange> split_into_ranges(Groups groups, MostRows most_rows) {
  std::vector<RowRange> ranges;
  for (Size group = 0; group < groups.count; ++group) {
    const Size first = groups.offsets[group];
    const Size size = groups.size(group);
    const Size parts = ceil_div(size, most_rows(group));
    for (Size part = 0; part < parts; ++part) {
      const Size begin = first + size * part / parts;
      const Size end = first + size * (part + 1) / parts;
      ranges.push_back({group, begin, end});
    }
  }
  return ranges;
}

// Sets out (thresholds) to S(t) for every group, using several threads.
//
// add_rows(RowRange, RunningSums) must add the terms of a range of rows to the sums at its group's
// thresholds. Each range has partial sums of its own, which are added in a fixed order at the end.
template <class AddRows>
void sum_over_ranges(Groups rows, Thresholds thresholds, double* out, const Workers& workers,
                     AddRows add_rows) {
  constexpr Size kLeastRows = 4096;        // A shorter range does not repay its setting up.
  constexpr Size kMostPartials = 1 << 20;  // This bounds the memory of a group's partial sums.
  constexpr Size kMostRanges = 1024;
  const auto most_rows = [&](Size group) {
    const Size affordable = kMostPartials / (1 + thresholds.groups.size(group));
    const Size parts = std::clamp<Size>(affordable, 2, kMostRanges);
    return std::max(kLeastRows, ceil_div(rows.size(group), parts));
  };
  const std::vector<RowRange> ranges = split_into_ranges(rows, most_rows);
  const Size range_count = static_cast<Size>(ranges.size());

  // The partial sums of range k begin at starts[k]. Reading a row costs about four evaluations.
  std::vector<Size> starts(range_count + 1);
  double work = 0;
  for (Size k = 0; k < range_count; ++k) {
    const Size threshold_count = thresholds.groups.size(ranges[k].group);
    starts[k + 1] = starts[k] + threshold_count;
    work += double(ranges[k].end - ranges[k].begin) * double(4 + threshold_count);
  }

  std::vector<double> partial_sums(starts[range_count]);
  workers.run(range_count, work, [&](Size k) {
    const Size group = ranges[k].group;
    const Size threshold_count = thresholds.groups.size(group);
    if (threshold_count == 0) {
      return;
    }
    const double* group_thresholds = thresholds.values + thresholds.groups.offsets[group];
    add_rows(ranges[k], RunningSums{group_thresholds, &partial_sums[starts[k]], threshold_count});
  });

  std::fill_n(out, thresholds.groups.total(), 0.0);
  for (Size k = 0; k < range_count; ++k) {
    double* group_sums = out + thresholds.groups.offsets[ranges[k].group];
    for (Size j = starts[k]; j < starts[k + 1]; ++j) {
      group_sums[j - starts[k]] += partial_sums[j];
    }
  }
}

// Returns how many of the ascending values (size) lie below x. This binary search has no branch
// that depends on the values, so the processor has nothing to mispredict.
inline Size count_below(const double* values, Size size, double x) {
  Size first = 0;
  while (size > 1) {
    const Size half = size / 2;
    first += values[first + half - 1] < x ? half : 0;
    size -= half;
  }
  const bool last_is_below = size == 1 && values[first] < x;
  return first + last_is_below;
}

}  // namespace fpcore
