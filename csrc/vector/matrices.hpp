// Fills dense matrices of distances, correlations and their derivatives.

constexpr Size kMatrixRowsPerTask = 64;

// Sets out (a, b) to the correlation of each point of a with each of b. A task fills one rectangle.
inline void matrix(const Correlation& c, Points a, Points b, double* out, const Workers& workers) {
  constexpr Size kColumnsPerTask = 16 * Block::kPoints;
  const Size strips = ceil_div(b.size, kColumnsPerTask);
  const Size tasks = ceil_div(a.size, kMatrixRowsPerTask) * strips;
  workers.run(tasks, double(a.size) * b.size, [&](Size task) {
    const Size top = task / strips * kMatrixRowsPerTask;
    const Size left = task % strips * kColumnsPerTask;
    const Size bottom = std::min(a.size, top + kMatrixRowsPerTask);
    const Size right = std::min(b.size, left + kColumnsPerTask);
    Vec values[Block::kVectors];
    for (Size j = left; j < right; j += Block::kPoints) {
      const Block block(b.slice(j, std::min(right, j + Block::kPoints)));
      for (Size i = top; i < bottom; ++i) {
        block.squares_from(a[i], values);
        correlate(c, block.vectors, values);
        std::memcpy(out + i * b.size + j, values, block.size * sizeof(double));
      }
    }
  });
}

// Sets the upper triangle of out (a, a) to the correlations among the points. Some entries just
// below the diagonal are set too, and the rest are left as they were.
inline void upper_matrix(const Correlation& c, Points a, double* out) {
  constexpr Size kColumns = std::min<Size>(32, Block::kPoints);
  Vec values[Block::kVectors];
  for (Size j = 0; j < a.size; j += kColumns) {
    const Block block(a.slice(j, std::min(a.size, j + kColumns)));
    for (Size i = 0; i < j + block.size; ++i) {
      block.squares_from(a[i], values);
      correlate(c, block.vectors, values);
      std::memcpy(out + i * a.size + j, values, block.size * sizeof(double));
    }
  }
}

// Sets the upper triangles of out (1 + c.derivatives(), a, a) to the correlations among the points,
// and to their derivatives. The lower triangles are left as they were.
inline void derivative_matrices(const Correlation& c, Points a, double* out,
                                const Workers& workers) {
  constexpr Size kStride = Block::kVectors;
  const Size n = a.size;
  workers.run_ranges(n, kMatrixRowsPerTask, double(n) * n, [&](Size top, Size bottom) {
    Vec planes[(1 + kMaxDerivatives) * kStride];
    for (Size j = top; j < n; j += Block::kPoints) {
      const Block block(a.slice(j, std::min(n, j + Block::kPoints)));
      for (Size i = top; i < bottom; ++i) {
        block.squares_from(a[i], planes);
        if (c.anisotropic) {
          cross_products(Broadcast(a[i], a.dims).axes, block.axes, kStride, block.vectors,
                         planes + 2 * kStride, planes + 3 * kStride);
        }
        differentiate(c, block.vectors, planes, kStride);
        const Size below_diagonal = std::max<Size>(i - j, 0);
        for (int k = 0; k <= c.derivatives(); ++k) {
          std::memcpy(out + (k * n + i) * n + j + below_diagonal,
                      scalars(planes + k * kStride) + below_diagonal,
                      (block.size - below_diagonal) * sizeof(double));
        }
      }
    }
  });
}
