// Evaluates the REML or ML criterion of a small sample with its derivatives, entirely in the cache.
//
// V = O + variance * I is the covariance matrix over the partial sill, where O holds the
// correlations off the diagonal. Its Cholesky factor is L, and Z = [X y] has q columns. At these
// sizes LAPACK spends most of its time outside its inner loops, so the algebra is done here, on
// tiles that fit in the registers.

namespace registers {

// The criterion of kernels.hpp, for one instruction set.
//
// V is padded with independent units to a whole number of tiles' rows, and Z stands to its right.
// "Packed" arrays hold the tiles of [O Z] from the diagonal on, one row of tiles after another.
class TiledCriterion final : public SmallCriterion {
 public:
  explicit TiledCriterion(const SmallSample& sample)
      : correlation_(sample.correlation),
        unit_scale_(sample.correlation.scale),
        restricted_(sample.restricted),
        n_(sample.points.size),
        q_(sample.q),
        rows_(ceil_div(n_, kTileRows) * kTileRows),
        width_(ceil_div(rows_ + q_, kTileWidth) * kTileWidth),
        packed_size_(packed_size(rows_, width_)),
        squares_(packed_size_),
        planes_(2 * packed_size_),
        factor_(rows_, width_),
        inverse_(rows_, width_),
        basis_(q_, width_),
        solved_(q_, width_),
        directions_(4, width_),
        pivots_(rows_),
        reciprocals_(rows_) {
    pack(sample);
  }

  double value(double range, double nugget_ratio) override {
    if (range != range_) {
      start_planes(range);
      correlate(correlation_, packed_size_, planes_.data());
      finish_planes();
    }
    return factored_value(1 + nugget_ratio);
  }

  std::optional<Quadratic> quadratic(double range, double nugget_ratio) override {
    start_planes(range);
    differentiate(correlation_, packed_size_, planes_.data(), packed_size_);
    finish_planes();
    const double value = factored_value(1 + nugget_ratio);
    if (value == HUGE_VAL) {
      return std::nullopt;
    }
    invert();
    for (Size j = 0; j < q_; ++j) {
      solve_transposed(basis_[j], solved_.vectors(j));
    }
    Numbers hessian = average_information();
    return Quadratic{value, gradient(), std::move(hessian)};
  }

  double log_determinant() const override {
    double sum = 0;
    double product = 1;
    for (Size i = 0; i < n_; ++i) {
      product *= pivots_[i];
      // A product of eight pivots cannot overflow, so one logarithm serves them all.
      if (i % 8 == 7 || i == n_ - 1) {
        sum += std::log(product);
        product = 1;
      }
    }
    return sum;
  }

  Numbers gram() const override {
    Numbers gram(q_ * q_);
    for (Size i = 0; i < n_; ++i) {
      const double* whitened = factor_[i] + rows_;
      for (Size j = 0; j < q_ * q_; ++j) {
        gram[j] += whitened[j / q_] * whitened[j % q_];
      }
    }
    return gram;
  }

 private:
  // An entry of a packed array that is no correlation: one of Z, or else a zero.
  struct Constant {
    Size position;
    double value;
  };

  // Returns the number of vectors in a packed array.
  static Size packed_size(Size rows, Size width) {
    Size tiles = 0;
    for (Size top = 0; top < rows; top += kTileRows) {
      tiles += (width - diagonal_tile(top)) / kTileWidth;
    }
    return tiles * kTileSize;
  }

  // Packs the squared distances, and lists the entries that are not correlations.
  void pack(const SmallSample& sample) {
    const Rows axes(kMaxDims, width_);
    for (Size i = 0; i < n_; ++i) {
      for (int k = 0; k < sample.points.dims; ++k) {
        axes[k][i] = sample.points[i][k];
      }
    }
    Size start = 0;
    for (Size top = 0; top < rows_; top += kTileRows) {
      for (Size left = diagonal_tile(top); left < width_; left += kTileWidth) {
        for (Size i = top; i < top + kTileRows; ++i, start += kTileVectors) {
          const Vec from[kMaxDims] = {splat(axes[0][i]), splat(axes[1][i]), splat(axes[2][i])};
          squared_distances(sample.points.dims, from, axes.vectors(0, left), width_ / kLanes,
                            kTileVectors, squares_.data() + start);
          if (left <= i || left + kTileWidth > n_) {
            list_constants(sample, i, left, start * kLanes);
          }
        }
      }
    }
  }

  // Lists the constants in row i of the tile at the column `left`, which is packed from `start` on.
  void list_constants(const SmallSample& sample, Size i, Size left, Size start) {
    for (Size j = left; j < left + kTileWidth; ++j) {
      if (j <= i || j >= n_) {
        const bool is_in_z = i < n_ && j >= rows_ && j < rows_ + q_;
        constants_.push_back({start + j - left, is_in_z ? sample.columns[i * q_ + j - rows_] : 0});
      }
    }
  }

  // Readies the first plane to be turned into the correlations at a range.
  void start_planes(double range) {
    range_ = range;
    correlation_.scale = unit_scale_ / range;
    std::memcpy(planes_.data(), squares_.data(), packed_size_ * sizeof(Vec));
  }

  // Makes the first plane [O Z], and the second [D 0], where D is O's derivative by the log range.
  void finish_planes() {
    double* values = scalars(planes_.data());
    for (const Constant& constant : constants_) {
      values[constant.position] = constant.value;
      values[constant.position + packed_size_ * kLanes] = 0;
    }
  }

  // Returns a tile of a packed array.
  FPCORE_INLINE static Tile tile_at(const Vec* packed) {
    Tile tile;
    for (Size k = 0; k < kTileSize; ++k) {
      tile.at[k / kTileVectors][k % kTileVectors] = packed[k];
    }
    return tile;
  }

  // Factors V, and returns the criterion with the scale profiled out (Patterson and Thompson 1971):
  //
  // log |V| + log |X' inv(V) X| + f (1 + log(2 pi r' inv(V) r / f)),
  //
  // where r holds the generalised least squares residuals, and f = n - p. Under ML, the second term
  // is left out and f = n.
  double factored_value(double variance) {
    if (!factor(variance)) {
      return HUGE_VAL;
    }
    double value = log_determinant();
    for (Size j = 0; j + 1 < q_; ++j) {
      const double squares = add_to_basis(j);
      if (!(squares > 0)) {
        return HUGE_VAL;
      }
      value += restricted_ ? std::log(squares) : 0;
    }
    const double scale = std::max(add_to_basis(q_ - 1) / freedom(), kTiny);
    return value + freedom() * (1 + std::log(2 * M_PI * scale));
  }

  double freedom() const { return restricted_ ? n_ - q_ + 1 : n_; }

  // Sets factor_ to [L', inv(L) Z], and returns whether V is positive definite.
  bool factor(double variance) {
    const Vec* packed = planes_.data();
    for (Size top = 0; top < rows_; top += kTileRows) {
      for (Size left = diagonal_tile(top); left < width_; left += kTileWidth) {
        Tile tile = tile_at(packed);
        packed += kTileSize;
        add_products<-1>(tile, factor_, factor_, top, left, 0, top);
        if (left <= top) {
          factor_.put(top, left, tile);
          if (!factor_corner(top, variance)) {
            return false;
          }
        }
        solve_corner(top, tile);
        factor_.put(top, left, tile);
      }
    }
    return true;
  }

  // Factors the square on the diagonal at row `top`, from which the rows above have been taken out.
  // Twice the usual threshold ensures that LAPACK, which rounds otherwise, can factor V too.
  FPCORE_INLINE bool factor_corner(Size top, double variance) {
    for (Size r = 0; r < kTileRows; ++r) {
      double* row = factor_[top + r] + top;
      const double pivot = variance + row[r];
      if (!(pivot > 2 * kSingular * variance)) {
        return false;
      }
      const double inverse = 1 / pivot;
      const double reciprocal = std::sqrt(pivot) * inverse;
      pivots_[top + r] = pivot;
      reciprocals_[top + r] = reciprocal;
      for (Size s = r + 1; s < kTileRows; ++s) {
        for (Size t = s; t < kTileRows; ++t) {
          factor_[top + s][top + t] -= row[s] * row[t] * inverse;
        }
      }
      for (Size s = r + 1; s < kTileRows; ++s) {
        row[s] *= reciprocal;
      }
    }
    load_corner(top);
    return true;
  }

  // Copies the entries of L' that are above the diagonal in the square at row `top`.
  FPCORE_INLINE void load_corner(Size top) {
    for (Size r = 0; r < kTileRows; ++r) {
      for (Size s = r + 1; s < kTileRows; ++s) {
        corner_[r][s] = factor_[top + r][top + s];
      }
    }
  }

  // Multiplies a tile by the inverse of L's square at row `top`, which must have been loaded.
  FPCORE_INLINE void solve_corner(Size top, Tile& tile) const {
    for (Size v = 0; v < kTileVectors; ++v) {
      for (Size r = 0; r < kTileRows; ++r) {
        tile.at[r][v] *= reciprocals_[top + r];
        for (Size s = r + 1; s < kTileRows; ++s) {
          tile.at[s][v] -= corner_[r][s] * tile.at[r][v];
        }
      }
    }
  }

  // Removes from x (width) its projection on the first `count` rows of the basis.
  void project_off(Vec* x, Size count) const {
    for (Size j = 0; j < count; ++j) {
      const Vec* row = basis_.vectors(j);
      const double along = inner_product(row, x);
      for (Size v = 0; v < width_ / kLanes; ++v) {
        x[v] -= along * row[v];
      }
    }
  }

  double inner_product(const Vec* a, const Vec* b) const {
    return sum_lanes(dot(a, b, width_ / kLanes));
  }

  // Takes a step of the Gram-Schmidt process, which makes the basis's row j from column j of
  // inv(L) Z. It returns the sum of squares that the earlier columns leave unexplained.
  double add_to_basis(Size j) {
    for (Size i = 0; i < n_; ++i) {
      basis_[j][i] = factor_[i][rows_ + j];
    }
    Vec* row = basis_.vectors(j);
    project_off(row, j);
    const double squares = inner_product(row, row);
    const double to_unit_length = 1 / std::sqrt(std::max(squares, kTiny));
    for (Size v = 0; v < width_ / kLanes; ++v) {
      row[v] *= to_unit_length;
    }
    return squares;
  }

  // Sets inverse_ to inv(L), by forward substitution on the identity.
  void invert() {
    for (Size top = 0; top < rows_; top += kTileRows) {
      load_corner(top);
      for (Size r = 0; r < kTileRows; ++r) {
        std::fill_n(inverse_[top + r], diagonal_tile(top) + kTileWidth, 0.0);
        inverse_[top + r][top + r] = 1;
      }
      for (Size left = 0; left <= top; left += kTileWidth) {
        Tile tile;
        for (Size r = 0; r < kTileRows; ++r) {
          for (Size v = 0; v < kTileVectors; ++v) {
            tile.at[r][v] = inverse_.vectors(top + r, left)[v];
          }
        }
        add_products<-1>(tile, factor_, inverse_, top, left, left, top);
        solve_corner(top, tile);
        inverse_.put(top, left, tile);
      }
    }
  }

  // Sets out (width) to inv(L') x.
  void solve_transposed(const double* x, Vec* out) const {
    std::fill_n(scalars(out), width_, 0.0);
    for (Size i = 0; i < n_; ++i) {
      const Vec* row = inverse_.vectors(i);
      const double weight = x[i];
      for (Size v = 0; v <= i / kLanes; ++v) {
        out[v] += weight * row[v];
      }
    }
  }

  // Sets out (width) to A x, for the symmetric matrix A of which a plane holds the upper triangle.
  // Only the first n entries mean anything.
  void multiply_symmetric(const Vec* packed, const Vec* x, Vec* out) const {
    const double* entries = reinterpret_cast<const double*>(x);
    std::fill_n(scalars(out), width_, 0.0);
    for (Size top = 0; top < rows_; top += kTileRows) {
      Vec along_rows[kTileRows] = {};
      for (Size left = diagonal_tile(top); left < width_; left += kTileWidth) {
        const Tile tile = tile_at(packed);
        packed += kTileSize;
        for (Size v = 0; v < kTileVectors; ++v) {
          Vec along_columns = out[left / kLanes + v];
          for (Size r = 0; r < kTileRows; ++r) {
            along_rows[r] += tile.at[r][v] * x[left / kLanes + v];
            along_columns += tile.at[r][v] * entries[top + r];
          }
          out[left / kLanes + v] = along_columns;
        }
      }
      for (Size r = 0; r < kTileRows; ++r) {
        scalars(out)[top + r] += sum_lanes(along_rows[r]);
      }
    }
  }

  // Returns the Hessian (2, 2) from the average information (Gilmour, Thompson and Cullis 1995).
  //
  // It is (n - p) u'Pu / y'Py, where u = dV Py and P is the REML projection, less its part along
  // the scale. That part is the projection of inv(L) u on the whitened residuals.
  Numbers average_information() const {
    for (Size k = 0; k < 2; ++k) {
      Vec* u = directions_.vectors(2 + k);
      multiply_symmetric(planes_.data() + k * packed_size_, solved_.vectors(q_ - 1), u);
      for (Size i = 0; i < n_; ++i) {
        directions_[k][i] = sum_lanes(dot(inverse_.vectors(i), u, i / kLanes + 1));
      }
      project_off(directions_.vectors(k), q_);
    }
    Numbers hessian(4);
    for (Size k = 0; k < 4; ++k) {
      const double product = inner_product(directions_.vectors(k / 2), directions_.vectors(k % 2));
      hessian[k] = std::max<Size>(n_ - q_ + 1, 1) * product;
    }
    return hessian;
  }

  // Returns the gradient (2), which is the trace of (P - f Py y'P / y'Py) dV. Under ML, inv(V)
  // takes the place of the first P. This rescales the last row of solved_, which held Py /
  // sqrt(y'Py).
  Numbers gradient() const {
    const double weight = std::sqrt(freedom());
    for (Size i = 0; i < n_; ++i) {
      solved_[q_ - 1][i] *= weight;
    }
    const Vec* packed = planes_.data();
    Vec sums[2][kTileVectors] = {};
    for (Size top = 0; top < rows_; top += kTileRows) {
      for (Size left = diagonal_tile(top); left < width_; left += kTileWidth) {
        Tile tile{};
        add_products<1>(tile, inverse_, inverse_, top, left, std::max(top, left), n_);
        add_products<-1>(tile, solved_, solved_, top, left, restricted_ ? 0 : q_ - 1, q_);
        for (Size r = 0; r < kTileRows; ++r) {
          for (Size v = 0; v < kTileVectors; ++v, ++packed) {
            sums[0][v] += tile.at[r][v] * packed[0];
            sums[1][v] += tile.at[r][v] * packed[packed_size_];
          }
        }
      }
    }
    // Each entry above the diagonal stands for its mirror image too.
    return {2 * sum_lanes(sums[0][0] + sums[0][1]), 2 * sum_lanes(sums[1][0] + sums[1][1])};
  }

  Correlation correlation_;
  const double unit_scale_;
  const bool restricted_;
  const Size n_;
  const Size q_;
  const Size rows_;
  const Size width_;
  const Size packed_size_;
  const Buffer squares_;  // the packed squared distances
  const Buffer planes_;   // the packed [O Z], and then [D 0]
  const Rows factor_;
  const Rows inverse_;
  const Rows basis_;   // an orthonormal basis of inv(L) Z, whose last row is along the residuals
  const Rows solved_;  // inv(L') times each row of the basis
  const Rows directions_;  // inv(L) u for each of the two parameters, and then each u
  Numbers pivots_;         // the squares of L's diagonal
  Numbers reciprocals_;    // the reciprocals of L's diagonal
  std::vector<Constant> constants_;
  double corner_[kTileRows][kTileRows] = {};
  double range_ = 0;  // the range at which the first plane was made
};

}  // namespace registers

inline std::unique_ptr<SmallCriterion> small_criterion(const SmallSample& sample) {
  return std::unique_ptr<SmallCriterion>(new registers::TiledCriterion(sample));
}
