// Moves values between scattered points and the nodes of a regular grid, by Lagrange interpolation
// on kStencil nodes along each axis. These are the first and last_first steps of the grid method in
// fpcore/kernels/grid.py. Points are in units of the grid's spacing, and nodes are in row-major
// order.

constexpr int kStencil = Grid::kStencil;
constexpr Size kStencilVectors = kStencil / kLanes;
constexpr Size kGridPointsPerTask = 1 << 14;

// The Lagrange polynomials of kStencil nodes with unit spacing, centred on t = 0. terms[p][j] is
// the coefficient of t^p in the polynomial that is 1 at node j and 0 at the others.
struct LagrangeBasis {
  double terms[kStencil][kStencil] = {};
  constexpr LagrangeBasis() {
    for (int j = 0; j < kStencil; ++j) {
      terms[0][j] = 1;
      for (int other = 0; other < kStencil; ++other) {
        if (other == j) {
          continue;
        }
        const double node = other - (kStencil - 1) / 2.0;
        for (int p = kStencil - 1; p >= 0; --p) {
          terms[p][j] = ((p > 0 ? terms[p - 1][j] : 0) - node * terms[p][j]) / (j - other);
        }
      }
    }
  }
};

// The kStencil^kDims nodes around a point, and their interpolation weights. The nodes form runs
// along the last_first axis, each consecutive in memory. A node's weight is across(run) times
// along().
template <int kDims>
struct Stencil {
  static constexpr int kRuns = (kDims > 1 ? kStencil : 1) * (kDims > 2 ? kStencil : 1);

  FPCORE_INLINE Stencil(const Grid& grid, const double* point) : shape(grid.shape) {
    static constexpr LagrangeBasis kBasis;
    for (int k = 0; k < kDims; ++k) {
      // The stencil is centred on the point, unless that would take it off the grid.
      const double centred_first = point[k] - (kStencil / 2 - 1);
      const double last_first = double(shape[k] - kStencil);
      const Size first =
          static_cast<Size>(centred_first > 0 ? std::min(centred_first, last_first) : 0);
      const Vec t = splat(centred_first - double(first) - 0.5);
      corner = corner * shape[k] + first;
      for (Size v = 0; v < kStencilVectors; ++v) {
        Vec sum = load(kBasis.terms[kStencil - 1] + v * kLanes);
        for (int p = kStencil - 2; p >= 0; --p) {
          sum = sum * t + load(kBasis.terms[p] + v * kLanes);
        }
        store(weights[k] + v * kLanes, sum);
      }
    }
  }

  // Returns the position in the grid of a run's first node.
  FPCORE_INLINE Size start(int run) const {
    if constexpr (kDims == 3) {
      return corner + (run / kStencil * shape[1] + run % kStencil) * shape[2];
    }
    return corner + run * shape[kDims - 1];
  }

  // Returns the product of a run's weights along all axes but the last.
  FPCORE_INLINE double across(int run) const {
    if constexpr (kDims == 3) {
      return weights[0][run / kStencil] * weights[1][run % kStencil];
    }
    return kDims == 2 ? weights[0][run] : 1;
  }

  // Returns vector v of the weights along the last axis.
  FPCORE_INLINE Vec along(Size v) const { return load(weights[kDims - 1] + v * kLanes); }

  const Size* shape;
  Size corner = 0;
  double weights[kDims][kStencil];
};

// Adds weights (points) to the nodes around each point, in proportion to the interpolation weights.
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

// Sets out (points) to the weighted sum of the nodes around each point.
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

// Spreads the weights (points) onto the nodes. It declares no work, and so stays on one thread,
// where each node adds its points in a fixed order.
inline void spread(const Grid& grid, Points points, const double* weights, double* nodes,
                   const Workers& workers) {
  constexpr decltype(&spread_points<1>) kByDims[] = {spread_points<1>, spread_points<2>,
                                                     spread_points<3>};
  workers.run_ranges(points.size, kGridPointsPerTask, 0, [&](Size begin, Size end) {
    kByDims[points.dims - 1](grid, points.slice(begin, end), weights + begin, nodes);
  });
}

// Sets out (points) to the values interpolated from the nodes, using several threads.
inline void interpolate(const Grid& grid, Points points, const double* nodes, double* out,
                        const Workers& workers) {
  constexpr decltype(&interpolate_points<1>) kByDims[] = {
      interpolate_points<1>, interpolate_points<2>, interpolate_points<3>};
  workers.run_ranges(points.size, kGridPointsPerTask, 30.0 * points.size,
                     [&](Size begin, Size end) {
                       kByDims[points.dims - 1](grid, points.slice(begin, end), nodes, out + begin);
                     });
}
