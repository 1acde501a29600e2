// Implements the neighbourhoods and the moments of the local variance.
#include "survey/local.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "search/neighbors.hpp"

namespace fpcore {
namespace {

constexpr Code kNone = -1;
// A pivot of n sites' matrix is at least 1 / n, or else zero but for rounding.
constexpr double kLeastPivot = 1e-8;

// Returns the points in whole steps of 2⁻³² of their extent, as `Lattice` in neighbors.py does.
std::vector<double> snapped(Points points) {
  double low[kMaxDims] = {};
  double step = 0;
  for (int d = 0; d < points.dims && points.size > 0; ++d) {
    double high = low[d] = points[0][d];
    for (Size i = 0; i < points.size; ++i) {
      low[d] = std::min(low[d], points[i][d]);
      high = std::max(high, points[i][d]);
    }
    step = std::max({step, (high - low[d]) * 0x1p-32, 1e-50 * std::abs(low[d])});
  }
  std::vector<double> steps(points.size * points.dims);
  for (Size i = 0; i < points.size; ++i) {
    for (int d = 0; d < points.dims; ++d) {
      steps[i * points.dims + d] = step > 0 ? std::rint((points[i][d] - low[d]) / step) : 0;
    }
  }
  return steps;
}

// Returns the m nearest sites (sites, m) within each site's group. They include the site itself.
std::vector<Index> nearest_in_groups(Points points, const std::vector<Size>& offsets, Size m,
                                     const Workers& workers) {
  std::vector<Index> nearest(points.size * m, kNoNeighbor);
  for (std::size_t g = 0; g + 1 < offsets.size(); ++g) {
    const Size first = offsets[g];
    const Size size = offsets[g + 1] - first;
    if (size < m) {
      continue;
    }
    const std::vector<double> steps = snapped(points.slice(first, first + size));
    const Points sites{steps.data(), size, points.dims};
    nearest_neighbors(Tree(sites, workers), sites, m, &nearest[first * m], workers);
    for (Size i = first; i < first + size; ++i) {
      Index* own = &nearest[i * m];
      std::for_each(own, own + m, [&](Index& j) { j += static_cast<Index>(first); });
      // Many sites at one place can crowd a site out of its own neighbourhood.
      if (std::find(own, own + m, i) == own + m) {
        own[m - 1] = static_cast<Index>(i);
      }
    }
  }
  return nearest;
}

// The neighbours of site i are those from starts[i] up to starts[i + 1].
struct Adjacency {
  std::vector<Size> starts;
  std::vector<Code> neighbors;
};

// Returns the pairs in which either site is among the other's nearest.
Adjacency symmetric(const std::vector<Index>& nearest, Size n, Size m) {
  const auto for_each_pair = [&](auto visit) {
    for (Size i = 0; i < n; ++i) {
      for (Size e = i * m; e < (i + 1) * m && nearest[e] != kNoNeighbor; ++e) {
        const Index* theirs = &nearest[nearest[e] * m];
        visit(i, nearest[e]);
        if (std::find(theirs, theirs + m, i) == theirs + m) {
          visit(nearest[e], i);
        }
      }
    }
  };
  Adjacency pairs{std::vector<Size>(n + 1), {}};
  for_each_pair([&](Size i, Size) { ++pairs.starts[i + 1]; });
  std::partial_sum(pairs.starts.begin(), pairs.starts.end(), pairs.starts.begin());
  pairs.neighbors.resize(pairs.starts[n]);
  std::vector<Size> next = pairs.starts;
  for_each_pair([&](Size i, Size j) { pairs.neighbors[next[i]++] = j; });
  return pairs;
}

// Sorts site i's neighbours by distance, with itself first. Ties go by number. The key is i plus a
// fraction, so distances that differ by less than its rounding tie too.
void sort_by_distance(Points points, Code i, Code* begin, Code* end,
                      std::vector<std::pair<double, Code>>& keyed) {
  std::sort(begin, end);
  keyed.clear();
  double sum = 0;
  for (const Code* j = begin; j < end; ++j) {
    double square = 0;
    for (int d = 0; d < points.dims; ++d) {
      square += (points[i][d] - points[*j][d]) * (points[i][d] - points[*j][d]);
    }
    keyed.emplace_back(square, *j);
    sum += square;
  }
  for (auto& [key, j] : keyed) {
    key = double(i) + (j == i ? -0.25 : key / (1 + 2 * sum));
  }
  std::sort(keyed.begin(), keyed.end());
  std::transform(keyed.begin(), keyed.end(), begin, [](const auto& pair) { return pair.second; });
}

double dot(const double* a, const double* b, Size size) {
  double sums[4] = {};
  Size k = 0;
  for (; k + 4 <= size; k += 4) {
    for (int lane = 0; lane < 4; ++lane) {
      sums[lane] += a[k + lane] * b[k + lane];
    }
  }
  for (; k < size; ++k) {
    sums[0] += a[k] * b[k];
  }
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

double raised(double x, int power) { return power == 2 ? x * x : x * x * x; }

// The neighbours of one site that lie in one domain, as members with their weights.
using Inside = std::vector<std::pair<Code, double>>;

// Returns a site's central moment of one column of z. Its other neighbours count as zeros.
double central_moment(const Inside& inside, double outside_weight, Columns z, Size column,
                      int power) {
  // Measuring from one neighbour's value changes no moment, and keeps its digits.
  const double origin = z[inside.back().first][column];
  double mean = 0;
  for (const auto& [member, w] : inside) {
    mean += w * (z[member][column] - origin);
  }
  mean -= outside_weight * origin;
  double moment = 0;
  for (const auto& [member, w] : inside) {
    moment += w * raised(z[member][column] - origin - mean, power);
  }
  return moment + outside_weight * raised(-origin - mean, power);
}

}  // namespace

NeighborLists tapered_neighbors(Points points, const double* survey_weights,
                                const std::vector<Size>& group_offsets, Size m,
                                const Workers& workers) {
  const Size n = points.size;
  Adjacency pairs = symmetric(nearest_in_groups(points, group_offsets, m, workers), n, m);
  const Size pair_count = pairs.starts[n];
  NeighborLists lists{std::vector<Code>(pair_count), std::move(pairs.neighbors),
                      std::vector<double>(pair_count)};
  const std::vector<double> steps = snapped(points);
  std::vector<std::pair<double, Code>> keyed;
  for (Size i = 0; i < n; ++i) {
    const Size first = pairs.starts[i];
    const Size size = pairs.starts[i + 1] - first;
    Code* neighbors = lists.j.data() + first;
    double* w = lists.w.data() + first;
    sort_by_distance({steps.data(), n, points.dims}, i, neighbors, neighbors + size, keyed);
    for (Size rank = 0; rank < size; ++rank) {
      lists.i[first + rank] = i;
      w[rank] = (1 - double(rank) / double(size)) * survey_weights[neighbors[rank]];
    }
    const double sum = std::accumulate(w, w + size, 0.0);
    std::for_each(w, w + size, [sum](double& weight) { weight /= sum; });
  }
  return lists;
}

void solve_on_neighbors(Neighbors neighbors, Size n, double sign, double* b) {
  // Row i of the Cholesky factor is zero before the column firsts[i], and is stored from there.
  std::vector<Size> firsts(n);
  std::iota(firsts.begin(), firsts.end(), 0);
  for (Size e = 0; e < neighbors.size; ++e) {
    const Code i = checked(neighbors.i[e], n);
    firsts[i] = std::min<Size>(firsts[i], checked(neighbors.j[e], n));
  }
  std::vector<Size> starts(n + 1);
  for (Size i = 0; i < n; ++i) {
    starts[i + 1] = starts[i] + i - firsts[i] + 1;
  }
  std::vector<double> factor(starts[n]);
  const auto at = [&](Size i, Size j) { return &factor[starts[i] + j - firsts[i]]; };
  for (Size e = 0; e < neighbors.size; ++e) {
    *at(neighbors.i[e], neighbors.i[e]) += 1;
    if (neighbors.j[e] <= neighbors.i[e]) {
      *at(neighbors.i[e], neighbors.j[e]) += sign;
    }
  }

  // The diagonal holds reciprocals. One of zero ties a site down, where the matrix is singular.
  for (Size i = 0; i < n; ++i) {
    for (Size j = firsts[i]; j < i; ++j) {
      const Size from = std::max(firsts[i], firsts[j]);
      *at(i, j) = (*at(i, j) - dot(at(i, from), at(j, from), j - from)) * *at(j, j);
    }
    const double* row = at(i, firsts[i]);
    const double pivot = *at(i, i) - dot(row, row, i - firsts[i]);
    *at(i, i) = pivot > kLeastPivot ? 1 / std::sqrt(pivot) : 0;
    b[i] = (b[i] - dot(row, b + firsts[i], i - firsts[i])) * *at(i, i);
  }
  for (Size i = n - 1; i >= 0; --i) {
    const double x = b[i] *= *at(i, i);
    for (Size j = firsts[i]; j < i; ++j) {
      b[j] -= *at(i, j) * x;
    }
  }
}

void local_moments(Neighbors neighbors, const double* factors, Grouping sites, Grouping domains,
                   Columns z, int power, double* out) {
  std::vector<Code> member_at(sites.count, kNone);
  for (Size member = 0; member < sites.size; ++member) {
    member_at[sites[member]] = member;
  }
  // A neighbourhood's members are sorted into a list for each domain that it meets.
  std::vector<Code> list_of(domains.count, kNone);
  std::vector<Inside> lists;
  for (Size begin = 0, end = 0; begin < neighbors.size; begin = end) {
    const Code site = checked(neighbors.i[begin], sites.count);
    Size list_count = 0;
    for (; end < neighbors.size && neighbors.i[end] == site; ++end) {
      const Code member = member_at[checked(neighbors.j[end], sites.count)];
      if (member == kNone) {
        continue;
      }
      Code& list = list_of[domains[member]];
      if (list == kNone) {
        list = list_count++;
        lists.resize(std::max<std::size_t>(lists.size(), list_count));
      }
      lists[list].emplace_back(member, neighbors.w[end]);
    }
    for (Size list = 0; list < list_count; ++list) {
      Inside& inside = lists[list];
      const Code domain = domains[inside.front().first];
      double inside_weight = 0;
      for (const auto& neighbor : inside) {
        inside_weight += neighbor.second;
      }
      const bool has_outsiders = static_cast<Size>(inside.size()) < end - begin;
      const double outside_weight = has_outsiders ? 1 - inside_weight : 0;
      for (Size column = 0; column < z.count; ++column) {
        out[domain * z.count + column] +=
            factors[site] * central_moment(inside, outside_weight, z, column, power);
      }
      inside.clear();
      list_of[domain] = kNone;
    }
  }
}

}  // namespace fpcore
