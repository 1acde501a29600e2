// Lagrange interpolation between points and the nodes of a grid.

constexpr int kStencil = Grid::kStencil;
constexpr Size kStencilVectors = kStencil / kLanes;
constexpr Size kGridPointsPerTask = 1 << 14;

// terms[p][j] is the coefficient of t^p in node j's polynomial, with t = 0 amid the nodes.
struct LagrangeBasis {
  double terms[kStencil][kStencil] = {};
  constexpr LagrangeBasis() {
    for (int j = 0; j < kStencil; ++j) {
      terms[0][j] = 1;
      for (int other = 0; other < kStencil; ++other) {
        if (other == j) continue;
        const double node = other - (kStencil - 1) / 2.0;
        for (int p = kStencil - 1; p >= 0; --p) {
          terms[p][j] = ((p > 0 ? terms[p - 1][j] : 0) - node * terms[p][j]) / (j - other);
        }
      }
    }
  }
};

// The nodes around a point, as runs along the last axis.
template <int kDims>
struct Stencil {
  static constexpr int kRuns = kDims == 1 ? 1 : kDims == 2 ? kStencil : kStencil * kStencil;

  FPCORE_INLINE Stencil(const Grid& grid, const double* point) : shape(grid.shape) {
    static constexpr LagrangeBasis kBasis;
    for (int k = 0; k < kDims; ++k) {
      const double ideal = point[k] - (kStencil / 2 - 1), last = double(shape[k] - kStencil);
      const Size first = static_cast<Size>(ideal > 0 ? std::min(ideal, last) : 0);
      const Vec t = splat(ideal - double(first) - 0.5);
      corner = corner * shape[k] + first;
      for (Size v = 0; v < kStencilVectors; ++v) {
        Vec sum = load(kBasis.terms[kStencil - 1] + v * kLanes);
        for (int p = kStencil - 2; p >= 0; --p) sum = sum * t + load(kBasis.terms[p] + v * kLanes);
        store(weights[k] + v * kLanes, sum);
      }
    }
  }

  FPCORE_INLINE Size start(int run) const {
    if constexpr (kDims == 3)
      return corner + (run / kStencil * shape[1] + run % kStencil) * shape[2];
    return corner + run * shape[kDims - 1];
  }
  FPCORE_INLINE double across(int run) const {
    if constexpr (kDims == 3) return weights[0][run / kStencil] * weights[1][run % kStencil];
    return kDims == 2 ? weights[0][run] : 1;
  }
  FPCORE_INLINE Vec along(Size v) const { return load(weights[kDims - 1] + v * kLanes); }

  const Size* shape;
  Size corner = 0;
  double weights[kDims][kStencil];
};

template <int kDims>
void spread_points(const Grid& grid, Points points, const double* weights, double* nodes) {
  for (Size i = 0; i < points.size; ++i) {
    const Stencil<kDims> stencil(grid, points[i]);
    for (Size v = 0; v < kStencilVectors; ++v) {
      const Vec along = stencil.along(v) * weights[i];
      for (int run = 0; run < stencil.kRuns; ++run) {
        double* at = nodes + stencil.start(run) + v * kLanes;
        store(at, load(at) + along * stencil.across(run));
      }
    }
  }
}

template <int kDims>
void interpolate_points(const Grid& grid, Points points, const double* nodes, double* out) {
  for (Size i = 0; i < points.size; ++i) {
    const Stencil<kDims> stencil(grid, points[i]);
    Vec total{};
    for (Size v = 0; v < kStencilVectors; ++v) {
      Vec sum{};
      for (int run = 0; run < stencil.kRuns; ++run) {
        sum += load(nodes + stencil.start(run) + v * kLanes) * stencil.across(run);
      }
      total += sum * stencil.along(v);
    }
    out[i] = sum_lanes(total);
  }
}

// On one thread, so that each node adds its points in a fixed order.
inline void spread(const Grid& grid, Points points, const double* weights, double* nodes,
                   const Workers& workers) {
  constexpr decltype(&spread_points<1>) kByDims[] = {spread_points<1>, spread_points<2>,
                                                     spread_points<3>};
  workers.run_ranges(points.size, kGridPointsPerTask, 0, [&](Size begin, Size end) {
    kByDims[points.dims - 1](grid, points.slice(begin, end), weights + begin, nodes);
  });
}

inline void interpolate(const Grid& grid, Points points, const double* nodes, double* out,
                        const Workers& workers) {
  constexpr decltype(&interpolate_points<1>) kByDims[] = {
      interpolate_points<1>, interpolate_points<2>, interpolate_points<3>};
  workers.run_ranges(points.size, kGridPointsPerTask, 30.0 * points.size,
                     [&](Size begin, Size end) {
                       kByDims[points.dims - 1](grid, points.slice(begin, end), nodes, out + begin);
                     });
}
