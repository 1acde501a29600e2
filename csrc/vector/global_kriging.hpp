// Kriges many targets from all observations, at a cost per target that hardly grows with their
// number.
//
// Over a small tile, the correlation with a far observation is smooth, and a polynomial replaces
// it. A target's correlations are then linear in its features: its correlations with the near
// observations, and the polynomial's terms. So its kriged values are linear in those few features,
// and its variance is a quadratic form in them. Each tile takes these forms from the tile around
// it, and adds the observations that have become far, as the local expansions of the fast multipole
// method do (Greengard and Rokhlin 1987).

// An observation stays near within this share of a tile's longest side. Any closer, and a peak of
// its correlation could hide between the nodes.
constexpr double kNearMargin = 0.4;

// One evaluation of a correlation takes about as long as this many multiplications in a product.
constexpr double kCorrelationCost = 35;

// What all tiles of one call share.
struct GlobalTask {
  const GlobalKriging& problem;
  const ChebyshevBasis& basis;
  Kriged out;
};

// Returns the squared distance, other than zero, at which a correlation is not smooth, or -1. That
// is at the spherical's range, and between antipodes.
inline double squared_kink(const Correlation& c) {
  if (c.family != Family::kSpherical) {
    return c.radius > 0 ? 4 * c.radius * c.radius * (1 - 1e-6) : -1;
  }
  double distance = 1 / c.scale;
  if (c.radius > 0) {
    distance = 2 * c.radius * std::sin(std::min(distance / (2 * c.radius), 1.57));
  }
  return distance * distance;
}

// Divides the observations that are near an outer tile into those near a tile within it, and those
// for which polynomials serve from there on.
struct Separation {
  Separation(const GlobalTask& task, const std::vector<Index>& outer_near, const Box& box)
      : coefficients(static_cast<Size>(outer_near.size()), task.basis.terms) {
    const int axis = longest_axis(box);
    const double margin = kNearMargin * (box.high[axis] - box.low[axis]);
    const double kink = squared_kink(task.problem.correlation);
    std::vector<Index> smooth;
    for (Index i = 0; i < static_cast<Index>(outer_near.size()); ++i) {
      const Site site = Site::of(task.problem.observed, outer_near[i]);
      const double gap = box.squared_gap(site);
      const bool has_kink = gap <= kink && kink < squared_span(box, site);
      (gap < margin * margin || has_kink ? near : smooth).push_back(i);
    }
    const auto too_close = static_cast<Size>(near.size());
    approximate(task, outer_near, smooth, Frame(box));
    // In their original order, the observations' entries are close together in memory.
    std::inplace_merge(near.begin(), near.begin() + too_close, near.end());
  }

  std::vector<Index> near;  // positions among the outer tile's near observations
  std::vector<Index> far;
  Matrix coefficients;       // (far, terms)
  double squared_error = 0;  // of a prediction, from the polynomials of `far`

 private:
  // Finds the polynomials of the `smooth` observations, and keeps those that are accurate enough.
  void approximate(const GlobalTask& task, const std::vector<Index>& outer_near,
                   const std::vector<Index>& smooth, const Frame& frame) {
    constexpr Size kVectors = kProductVectors;
    const GlobalKriging& problem = task.problem;
    const ChebyshevBasis& basis = task.basis;
    const Size size = static_cast<Size>(smooth.size());
    const Matrix axes(kMaxDims, kVectors * kLanes);
    const Matrix values(2 * basis.nodes, kVectors * kLanes);
    for (Size first = 0; first < size; first += kVectors * kLanes) {
      const Size count = std::min(kVectors * kLanes, size - first);
      const Size vectors = ceil_div(count, kLanes);
      for (Size i = 0; i < count; ++i) {
        for (int k = 0; k < basis.dims; ++k) {
          axes(k, i) = problem.observed[outer_near[smooth[first + i]]][k] - frame.center[k];
        }
      }
      for (Size node = 0; node < basis.nodes; ++node) {
        double point[kMaxDims];
        basis.node_offset(frame, node, point);
        squared_distances(basis.dims, Broadcast(point, basis.dims).axes, axes.data, axes.stride,
                          vectors, values.data + node * vectors);
      }
      correlate(problem.correlation, basis.nodes * vectors, values.data);
      const MatrixView all{basis.interpolate(values.data, values[basis.nodes], vectors), vectors};

      Vec errors[kVectors];
      for (Size v = 0; v < vectors; ++v) {
        errors[v] = basis.truncation_error(all.from(0, v));
      }
      for (Size i = 0; i < count; ++i) {
        const Index position = smooth[first + i];
        const double error = scalars(errors)[i] * problem.sensitivities[outer_near[position]];
        if (!(error <= problem.negligible)) {
          near.push_back(position);
          continue;
        }
        for (Size term = 0; term < basis.terms; ++term) {
          coefficients(static_cast<Size>(far.size()), term) = all(basis.position(term), i);
        }
        far.push_back(position);
        squared_error += error * error;
      }
    }
  }
};

// The kriging forms over one tile.
//
// Let Q be the precision matrix and W the weights. Over the tile, the correlations with the far
// observations are A t, where t holds the terms. The forms need Q[near, far] A and W[far]' A, which
// are stacked in `cross_`, and A' Q[far, far] A, which is the symmetric part of `gram_`.
class Expansion : public TileState {
 public:
  // Makes the state before any tile, in which all observations are near.
  explicit Expansion(const GlobalTask& task)
      : task_(task),
        frame_(Box{}),
        near_(task.problem.observed.size),
        cross_(task.problem.observed.size + task.out.q, task.basis.terms),
        gram_(task.basis.terms, task.basis.terms) {
    std::iota(near_.begin(), near_.end(), 0);
  }

  // Makes the state of a tile within that of `outer`.
  Expansion(const Expansion& outer, const Box& box, const Separation& separation)
      : task_(outer.task_),
        frame_(box),
        near_(outer.observations(separation.near)),
        cross_(near_count() + task_.out.q, task_.basis.terms),
        gram_(task_.basis.terms, task_.basis.terms),
        squared_error_(outer.squared_error_ + separation.squared_error),
        has_far_(outer.has_far_ || !separation.far.empty()) {
    const Matrix far_cross(static_cast<Size>(separation.far.size()), task_.basis.terms);
    if (outer.has_far_) {
      inherit(outer, separation, far_cross);
    }
    add_far(outer.observations(separation.far), separation.coefficients, far_cross);
  }

  std::unique_ptr<const TileState> enter(const Tile& tile) const override {
    auto inner = std::make_unique<Expansion>(*this, tile.box, Separation(task_, near_, tile.box));
    if (!tile.box.is_point() && inner->halving_pays(tile.size)) {
      return inner;
    }
    inner->krige(tile);
    return nullptr;
  }

 private:
  // Some rows and columns of a matrix, as the left factor of a product.
  struct Submatrix {
    const double* data;
    Size stride;
    const Index* rows;
    const Index* columns;

    FPCORE_INLINE double operator()(Size i, Size j) const {
      return data[rows[i] * stride + columns[j]];
    }
  };

  // Some rows of a matrix, as the left factor of a product.
  struct Rows {
    MatrixView matrix;
    const Index* rows;

    FPCORE_INLINE double operator()(Size i, Size j) const { return matrix(rows[i], j); }
  };

  Size near_count() const { return static_cast<Size>(near_.size()); }

  // Returns the observations at some positions among the near ones.
  std::vector<Index> observations(const std::vector<Index>& positions) const {
    std::vector<Index> found(positions.size());
    for (std::size_t i = 0; i < positions.size(); ++i) {
      found[i] = near_[positions[i]];
    }
    return found;
  }

  // Rewrites the outer tile's forms in this tile's terms. The rows of the observations that become
  // far here go to far_cross (far, terms).
  void inherit(const Expansion& outer, const Separation& separation, MatrixView far_cross) {
    const Size terms = task_.basis.terms;
    const Size vectors = gram_.stride;
    const Matrix change(terms, terms);
    task_.basis.change_frame(outer.frame_, frame_, change);
    multiply<Update::kSet>(near_count(), terms, vectors, Rows{outer.cross_, separation.near.data()},
                           change, cross_);
    multiply<Update::kSet>(static_cast<Size>(separation.far.size()), terms, vectors,
                           Rows{outer.cross_, separation.far.data()}, change, far_cross);
    multiply<Update::kSet>(task_.out.q, terms, vectors, outer.cross_.from(outer.near_count()),
                           change, cross_.from(near_count()));
    const Matrix half_changed(terms, terms);
    multiply<Update::kSet>(terms, terms, vectors, MatrixView(outer.gram_), change, half_changed);
    multiply<Update::kSet>(terms, terms, vectors, Transposed{change}, half_changed, gram_);
  }

  // Adds the observations that become far here, given their polynomials' coefficients (far, terms)
  // and their products far_cross (far, terms) with those that were far already.
  void add_far(const std::vector<Index>& far, MatrixView coefficients, MatrixView far_cross) {
    const GlobalKriging& problem = task_.problem;
    const Size count = static_cast<Size>(far.size());
    const Size vectors = gram_.stride;
    const Size q = task_.out.q;
    Submatrix precision{problem.precision, problem.observed.size, near_.data(), far.data()};
    multiply<Update::kAdd>(near_count(), count, vectors, precision, coefficients, cross_);

    const Matrix weights(count, q);
    for (Size i = 0; i < count; ++i) {
      std::copy_n(problem.weights + far[i] * q, q, scalars(weights[i]));
    }
    multiply<Update::kAdd>(q, count, vectors, Transposed{weights}, coefficients,
                           cross_.from(near_count()));

    // A pair of a new and an earlier far observation counts in both orders.
    for (Size i = 0; i < count * vectors; ++i) {
      far_cross.data[i] *= 2.0;
    }
    precision.rows = far.data();
    multiply<Update::kAdd>(count, count, vectors, precision, coefficients, far_cross);
    multiply<Update::kAdd>(task_.basis.terms, count, vectors, Transposed{coefficients}, far_cross,
                           gram_);
  }

  // Returns whether so many targets are likely to be kriged sooner in two halves.
  bool halving_pays(Size targets) const {
    constexpr double kStillNear = 0.7;  // the typical share of the near that are near a half
    constexpr double kSortingCost = 100;
    constexpr double kTileCost = 1e5;
    const double near = near_count();
    const double terms = task_.basis.terms;
    const double fewer = (1 - kStillNear) * near;
    const double saving = fewer * (kCorrelationCost + terms + near - fewer / 2) - kSortingCost;
    const double per_near = task_.basis.nodes * 2 * kCorrelationCost + terms * (2 * terms + fewer);
    const double setting_up = kTileCost + 2 * terms * terms * terms + near * per_near;
    return targets > kLargestTile || targets * saving > 2 * setting_up;
  }

  // Sets quadratic (features, features) to an upper triangle with the quadratic form of the
  // variance, and linear (q, features) to the forms of the values.
  void assemble(Size terms, MatrixView quadratic, MatrixView linear) const {
    const GlobalKriging& problem = task_.problem;
    const Size near = near_count();
    const Size q = task_.out.q;
    for (Size i = 0; i < near; ++i) {
      const double* precision = problem.precision + near_[i] * problem.observed.size;
      quadratic(i, i) = precision[near_[i]];
      for (Size j = i + 1; j < near; ++j) {
        quadratic(i, j) = 2 * precision[near_[j]];
      }
      for (Size j = 0; j < terms; ++j) {
        quadratic(i, near + j) = 2 * cross_(i, j);
      }
      for (Size c = 0; c < q; ++c) {
        linear(c, i) = problem.weights[near_[i] * q + c];
      }
    }
    for (Size i = 0; i < terms; ++i) {
      quadratic(near + i, near + i) = gram_(i, i);
      for (Size j = i + 1; j < terms; ++j) {
        quadratic(near + i, near + j) = gram_(i, j) + gram_(j, i);
      }
      for (Size c = 0; c < q; ++c) {
        linear(c, near + i) = cross_(near + c, i);
      }
    }
  }

  // Sets features (near + terms, kProductVectors) for the points (kMaxDims, kProductVectors).
  void fill_features(MatrixView points, MatrixView features) const {
    const int dims = task_.basis.dims;
    for (Size i = 0; i < near_count(); ++i) {
      squared_distances(dims, Broadcast(task_.problem.observed[near_[i]], dims).axes, points.data,
                        points.stride, kProductVectors, features[i]);
    }
    correlate(task_.problem.correlation, near_count() * kProductVectors, features.data);
    for (Size v = 0; has_far_ && v < kProductVectors; ++v) {
      task_.basis.evaluate(frame_, points.from(0, v), features.from(near_count(), v));
    }
  }

  // Sets out (kProductVectors) to each lane's quadratic form, given its upper triangle. The number
  // of features is a multiple of kProductRows.
  static void quadratic_forms(Size size, MatrixView quadratic, MatrixView features, Vec* out) {
    std::fill_n(scalars(out), kProductVectors * kLanes, 0.0);
    for (Size top = 0; top < size; top += kProductRows) {
      Vec products[kProductRows * kProductVectors];
      const MatrixView block{products, kProductVectors};
      multiply_block<Update::kSet, kProductRows, kProductVectors>(
          0, size - top, Shifted{quadratic.from(top), top}, {features[top], kProductVectors},
          block);
      for (Size r = 0; r < kProductRows; ++r) {
        for (Size v = 0; v < kProductVectors; ++v) {
          out[v] += block[r][v] * features[top + r][v];
        }
      }
    }
  }

  // A matrix from its column `first` on, as the left factor of a product.
  struct Shifted {
    MatrixView matrix;
    Size first;

    FPCORE_INLINE double operator()(Size i, Size j) const { return matrix(i, first + j); }
  };

  // Kriges the targets of this state's own tile.
  void krige(const Tile& tile) const {
    constexpr Size kBatch = kProductVectors * kLanes;
    const GlobalKriging& problem = task_.problem;
    const Kriged& out = task_.out;
    const Size terms = has_far_ ? task_.basis.terms : 0;
    const Size size = kProductRows * ceil_div(near_count() + terms, kProductRows);
    const Matrix quadratic(size, size);
    const Matrix linear(out.q, size);
    assemble(terms, quadratic, linear);

    const double sill = problem.partial_sill;
    const double least_variance = squared_error_ / (problem.tolerance * problem.tolerance);
    const Matrix points(kMaxDims, kBatch);
    const Matrix features(size, kBatch);
    const Matrix values(out.q, kBatch);
    for (Size first = 0; first < tile.size; first += kBatch) {
      const Site* sites = tile.sites + first;
      const Size count = std::min(kBatch, tile.size - first);
      for (Size i = 0; i < kBatch; ++i) {
        const Site& site = sites[std::min(i, count - 1)];
        __builtin_prefetch(out.variances + site.index, 1);
        __builtin_prefetch(out.values + site.index * out.q, 1);
        for (int k = 0; k < kMaxDims; ++k) {
          points(k, i) = site.x[k];
        }
      }
      fill_features(points, features);
      Vec explained[kProductVectors];
      quadratic_forms(size, quadratic, features, explained);
      multiply<Update::kSet>(out.q, size, kProductVectors, MatrixView(linear), features, values);
      for (Size i = 0; i < count; ++i) {
        const double variance = sill + problem.nugget - sill * sill * scalars(explained)[i];
        out.variances[sites[i].index] = variance >= least_variance ? variance : std::nan("");
        for (Size c = 0; c < out.q; ++c) {
          out.values[sites[i].index * out.q + c] = sill * values(c, i);
        }
      }
    }
  }

  const GlobalTask& task_;
  const Frame frame_;
  std::vector<Index> near_;
  const Matrix cross_;  // (near + q, terms)
  const Matrix gram_;   // (terms, terms)
  const double squared_error_ = 0;
  const bool has_far_ = false;
};

// Kriges the targets from all observations.
inline void krige_globally(const GlobalKriging& problem, Points targets, Kriged out,
                           const Workers& workers) {
  constexpr double kWorkPerTarget = 100;
  const ChebyshevBasis basis(targets.dims);
  const GlobalTask task{problem, basis, out};
  walk_tiles(targets, std::make_shared<Expansion>(task), kWorkPerTarget, workers);
}
