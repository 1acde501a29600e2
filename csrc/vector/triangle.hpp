// Does linear algebra on small symmetric matrices, with a different matrix in each lane.
//
// A triangle holds the entries below the diagonal, row by row. A Cholesky factor L is stored as
// such a triangle, together with `inverses`, the reciprocals of its diagonal.

// Returns where row i starts in a triangle, which is also the size of a triangle of i rows.
constexpr Size row_start(Size i) { return i * (i - 1) / 2; }

// Computes the rows [top, top + kRows) of the Cholesky factor, given the rows above them. Sharing
// each load of an earlier row among kRows rows keeps the multiply-add units busy.
template <int kRows>
FPCORE_INLINE void factor_rows(Vec* triangle, Size top, const Vec* diagonal, Vec* pivots,
                               Vec* inverses) {
  Vec* rows[kRows];
  for (int r = 0; r < kRows; ++r) {
    rows[r] = triangle + row_start(top + r);
  }
  // Solve for the columns left of `top`, two at a time. Their number is even.
  for (Size j = 0; j < top; j += 2) {
    const Vec* first = triangle + row_start(j);
    const Vec* second = first + j;
    Vec a[kRows];
    Vec b[kRows];
    for (int r = 0; r < kRows; ++r) {
      a[r] = rows[r][j];
      b[r] = rows[r][j + 1];
    }
    for (Size k = 0; k < j; ++k) {
      for (int r = 0; r < kRows; ++r) {
        a[r] -= rows[r][k] * first[k];
        b[r] -= rows[r][k] * second[k];
      }
    }
    for (int r = 0; r < kRows; ++r) {
      a[r] *= inverses[j];
      b[r] = (b[r] - a[r] * second[j]) * inverses[j + 1];
    }
    for (int r = 0; r < kRows; ++r) {
      rows[r][j] = a[r];
      rows[r][j + 1] = b[r];
    }
  }

  // Take the earlier columns out of the block on the diagonal, and then factor that block.
  Vec corner[kRows][kRows];
  for (int r = 0; r < kRows; ++r) {
    for (int s = 0; s <= r; ++s) {
      corner[r][s] = s < r ? rows[r][top + s] : diagonal[top + r];
    }
  }
  for (Size k = 0; k < top; ++k) {
    for (int r = 0; r < kRows; ++r) {
      for (int s = 0; s <= r; ++s) {
        corner[r][s] -= rows[r][k] * rows[s][k];
      }
    }
  }
#pragma GCC unroll 4
  for (int s = 0; s < kRows; ++s) {
    const Vec pivot = corner[s][s];
    // The floor keeps a singular lane finite; the caller finds it among the pivots.
    const Vec safe = pivot > kSingular * diagonal[top + s] ? pivot : diagonal[top + s];
    const Vec inverse = root(safe) * (1.0 / safe);
    pivots[top + s] = pivot;
    inverses[top + s] = inverse;
    for (int r = s + 1; r < kRows; ++r) {
      corner[r][s] *= inverse;
      rows[r][top + s] = corner[r][s];
      for (int t = s + 1; t <= r; ++t) {
        corner[r][t] -= corner[r][s] * corner[t][s];
      }
    }
  }
}

// Replaces the triangle of a matrix with the given diagonal (size) by that of its Cholesky factor
// L. It sets pivots (size) to the squares of L's diagonal, which are the variances of each variable
// given the earlier ones, and inverses (size) to the reciprocals of L's diagonal.
inline void cholesky(Vec* triangle, Size size, const Vec* diagonal, Vec* pivots, Vec* inverses) {
  Size top = 0;
  for (; top + 4 <= size; top += 4) {
    factor_rows<4>(triangle, top, diagonal, pivots, inverses);
  }
  if (size - top == 3) {
    factor_rows<3>(triangle, top, diagonal, pivots, inverses);
  }
  if (size - top == 2) {
    factor_rows<2>(triangle, top, diagonal, pivots, inverses);
  }
  if (size - top == 1) {
    factor_rows<1>(triangle, top, diagonal, pivots, inverses);
  }
}

// Returns the inner product of a and b (size). Two running sums let the additions overlap.
FPCORE_INLINE Vec dot(const Vec* a, const Vec* b, Size size) {
  Vec even{};
  Vec odd{};
  Size k = 0;
  for (; k + 2 <= size; k += 2) {
    even += a[k] * b[k];
    odd += a[k + 1] * b[k + 1];
  }
  if (k < size) {
    even += a[k] * b[k];
  }
  return even + odd;
}

// Replaces x (size) by inv(L) x, by forward substitution.
inline void solve_lower(const Vec* triangle, const Vec* inverses, Size size, Vec* x) {
  for (Size i = 0; i < size; ++i) {
    x[i] = (x[i] - dot(triangle + row_start(i), x, i)) * inverses[i];
  }
}

// Replaces x (size) by inv(L') x, by back substitution on two rows at a time.
inline void solve_upper(const Vec* triangle, const Vec* inverses, Size size, Vec* x) {
  Size i = size - 1;
  for (; i >= 1; i -= 2) {
    const Vec* lower = triangle + row_start(i);
    const Vec* upper = triangle + row_start(i - 1);
    const Vec a = x[i] * inverses[i];
    x[i] = a;
    const Vec b = (x[i - 1] - lower[i - 1] * a) * inverses[i - 1];
    x[i - 1] = b;
    for (Size k = i - 2; k >= 0; --k) {
      x[k] = x[k] - lower[k] * a - upper[k] * b;
    }
  }
  if (i == 0) {
    x[0] *= inverses[0];
  }
}

// Sets out (size) to A x, where the symmetric matrix A has the given triangle and a zero diagonal.
inline void multiply_symmetric(const Vec* triangle, Size size, const Vec* x, Vec* out) {
  for (Size i = 0; i < size; ++i) {
    const Vec* row = triangle + row_start(i);
    const Vec own = x[i];
    out[i] = dot(row, x, i);
    for (Size k = 0; k < i; ++k) {
      out[k] += row[k] * own;
    }
  }
}
