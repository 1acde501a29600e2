// Implements the sums by group, each in one pass over the rows.
#include "survey/groups.hpp"

#include <algorithm>
#include <limits>

namespace fpcore {
namespace {

constexpr Index kNoCell = -1;
// A table with an entry for every combination is used if it has at most so many for each item.
constexpr Size kEntriesPerItem = 12;
// Memory is asked for so many items before it is needed.
constexpr Size kLookAhead = 16;
// So many sets of weights share one pass over the values.
constexpr int kSetsPerPass = 8;

// Classifies by a table that is searched from slot(a, b) onward, for the cell or an empty slot.
template <bool kMayCollide, class Slot>
Cells classify(Grouping first, Grouping second, Size slot_count, Slot slot, Code* out) {
  std::vector<Index> table(slot_count, kNoCell);
  Cells cells;
  cells.first.reserve(std::min(first.size, slot_count));
  cells.second.reserve(std::min(first.size, slot_count));
  for (Size i = 0; i < first.size; ++i) {
    if (i + kLookAhead < first.size) {
      __builtin_prefetch(&table[slot(first[i + kLookAhead], second[i + kLookAhead])]);
    }
    const Code a = first[i];
    const Code b = second[i];
    Size s = slot(a, b);
    while (kMayCollide && table[s] != kNoCell &&
           (cells.first[table[s]] != a || cells.second[table[s]] != b)) {
      s = (s + 1) & (slot_count - 1);
    }
    if (table[s] == kNoCell) {
      table[s] = static_cast<Index>(cells.first.size());
      cells.first.push_back(a);
      cells.second.push_back(b);
    }
    out[i] = table[s];
  }
  return cells;
}

template <int kPower>
double raised(double x) {
  if constexpr (kPower == 1) {
    return x;
  } else {
    return x * raised<kPower - 1>(x);
  }
}

template <int kPower>
void add_moments(Grouping groups, Columns values, const double* weights, const double* centres,
                 double* __restrict out) {
  const Size k = values.count;
  const auto term = [&](Size i, double value, Size entry) {
    return (weights ? weights[i] : 1.0) * raised<kPower>(value - (centres ? centres[entry] : 0.0));
  };
  if (k == 1 && groups.count == 1) {
    double sum = 0;
    for (Size i = 0; i < groups.size; ++i) {
      sum += term(i, values.data[i], 0);
    }
    *out += sum;
  } else if (k == 1) {
    for (Size i = 0; i < groups.size; ++i) {
      const Code group = groups[i];
      out[group] += term(i, values.data[i], group);
    }
  } else {
    for (Size i = 0; i < groups.size; ++i) {
      const Size first = groups[i] * k;
      for (Size j = 0; j < k; ++j) {
        out[first + j] += term(i, values[i][j], first + j);
      }
    }
  }
}

// Two sets of weights are summed at a time. Every processor has vectors of this size.
using Pair = double __attribute__((vector_size(2 * sizeof(double))));

// Returns the sums (domains, columns + 1, kPairs) under 2 × kPairs sets of weights.
template <int kPairs>
std::vector<Pair> sums_of_pairs(const double* const* weights, const Ratios ratios) {
  const Size k = ratios.y.count;
  std::vector<Pair> sums(ratios.domains.count * (k + 1) * kPairs, Pair{0, 0});
  const auto add_member = [&](Size i, Size columns, Pair* __restrict own) {
    const Code row = ratios.row(i);
    Pair w[kPairs];
    for (int p = 0; p < kPairs; ++p) {
      w[p] = Pair{weights[2 * p][row], weights[2 * p + 1][row]};
    }
    for (Size j = 0; j < columns; ++j) {
      const double y = ratios.y.data[i * columns + j];
      for (int p = 0; p < kPairs; ++p) {
        own[j * kPairs + p] += w[p] * y;
      }
    }
    const double x = ratios.denominator(i);
    for (int p = 0; p < kPairs; ++p) {
      own[columns * kPairs + p] += w[p] * x;
    }
  };
  if (k == 1 && ratios.domains.count == 1) {
    Pair in_registers[2 * kPairs] = {};
    for (Size i = 0; i < ratios.domains.size; ++i) {
      add_member(i, 1, in_registers);
    }
    for (int p = 0; p < 2 * kPairs; ++p) {
      sums[p] = in_registers[p];
    }
  } else if (k == 1) {
    for (Size i = 0; i < ratios.domains.size; ++i) {
      add_member(i, 1, &sums[ratios.domains[i] * 2 * kPairs]);
    }
  } else {
    for (Size i = 0; i < ratios.domains.size; ++i) {
      add_member(i, k, &sums[ratios.domains[i] * (k + 1) * kPairs]);
    }
  }
  return sums;
}

}  // namespace

Cells cross_classify(Grouping first, Grouping second, Code* out) {
  if (first.size >= std::numeric_limits<Index>::max()) {
    throw std::length_error("too many items");
  }
  if (double(first.count) * double(second.count) <= double(kEntriesPerItem * first.size)) {
    const auto position = [&](Code a, Code b) { return a * second.count + b; };
    return classify<false>(first, second, first.count * second.count, position, out);
  }
  int bits = 1;
  while ((Size{1} << bits) < 3 * first.size) {
    ++bits;
  }
  // Each multiplication by an odd constant carries the low bits into the high ones.
  const auto hash = [bits](std::uint64_t a, std::uint64_t b) {
    std::uint64_t mixed = a * 0x9E3779B97F4A7C15u + b;
    mixed = (mixed ^ (mixed >> 32)) * 0xD6E8FEB86659FD93u;
    return static_cast<Size>(mixed >> (64 - bits));
  };
  return classify<true>(first, second, Size{1} << bits, hash, out);
}

void group_moments(Grouping groups, Columns values, const double* weights, const double* centres,
                   int power, double* out) {
  constexpr decltype(&add_moments<1>) kByPower[] = {add_moments<1>, add_moments<2>, add_moments<3>,
                                                    add_moments<4>};
  kByPower[checked(power - 1, 4)](groups, values, weights, centres, out);
}

void ratio_sums(const std::vector<const double*>& weights, const Ratios& ratios, double* out,
                const Workers& workers) {
  const Size set_count = static_cast<Size>(weights.size());
  const Size entries = ratios.domains.count * (ratios.y.count + 1);
  const double work = double(set_count) * double(ratios.domains.size) * double(ratios.y.count) / 4;
  workers.run_ranges(set_count, kSetsPerPass, work, [&](Size begin, Size end) {
    // The last set stands in for any that a pass lacks.
    const double* sets[kSetsPerPass];
    for (int s = 0; s < kSetsPerPass; ++s) {
      sets[s] = weights[std::min(begin + s, end - 1)];
    }
    const int pairs = end - begin <= 2 ? 1 : kSetsPerPass / 2;
    const std::vector<Pair> sums =
        pairs == 1 ? sums_of_pairs<1>(sets, ratios) : sums_of_pairs<kSetsPerPass / 2>(sets, ratios);
    for (Size s = 0; s < end - begin; ++s) {
      for (Size e = 0; e < entries; ++e) {
        out[(begin + s) * entries + e] = sums[e * pairs + s / 2][s % 2];
      }
    }
  });
}

void linearize(const double* weights, const Ratios& given, const double* sums,
               double* __restrict out) {
  const Ratios ratios = given;  // A copy can stay in registers.
  const Size k = ratios.y.count;
  std::vector<double> quotients(ratios.domains.count * k);
  for (Size d = 0; d < ratios.domains.count; ++d) {
    for (Size j = 0; j < k; ++j) {
      const double total = sums[d * (k + 1) + k];
      quotients[d * k + j] = total == 0 ? 0 : sums[d * (k + 1) + j] / total;
    }
  }
  const auto fill = [&](Size columns) {
    for (Size i = 0; i < ratios.domains.size; ++i) {
      const Code d = ratios.domains[i];
      const double w = weights[ratios.row(i)];
      const double x = ratios.denominator(i);
      const double total = sums[d * (columns + 1) + columns];
      for (Size j = 0; j < columns; ++j) {
        const double residual = ratios.y.data[i * columns + j] - quotients[d * columns + j] * x;
        out[i * columns + j] = total == 0 ? 0 : w * residual / total;
      }
    }
  };
  // One column is the usual case, and a constant lets the compiler drop the inner loop.
  k == 1 ? fill(1) : fill(k);
}

void domain_products(Grouping rows, Grouping domains, Columns values, const RowMatrix& matrix,
                     double* __restrict out) {
  const Size p = matrix.column_count;
  for (Size i = 0; i < rows.size; ++i) {
    const Code row = rows[i];
    for (Size j = 0; j < values.count; ++j) {
      const double value = values[i][j];
      double* sums = out + (domains[i] * values.count + j) * p;
      if (matrix.columns) {
        for (Code e = matrix.starts[row]; e < matrix.starts[row + 1]; ++e) {
          sums[checked(matrix.columns[e], p)] += value * matrix.values[e];
        }
      } else {
        for (Size c = 0; c < p; ++c) {
          sums[c] += value * matrix.values[row * p + c];
        }
      }
    }
  }
}

}  // namespace fpcore
