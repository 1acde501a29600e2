// Multiplies small matrices, whose rows are laid across the lanes of vectors.

// A view of a matrix whose rows start `stride` vectors apart.
struct MatrixView {
  Vec* data;
  Size stride;

  FPCORE_INLINE Vec* operator[](Size row) const { return data + row * stride; }
  FPCORE_INLINE double& operator()(Size row, Size column) const {
    return scalars(data + row * stride)[column];
  }

  // Returns the part from a row and a vector of that row onward.
  FPCORE_INLINE MatrixView from(Size row, Size vector = 0) const {
    return {data + row * stride + vector, stride};
  }
};

// A matrix that starts as zeros. Each row is padded to a whole number of vectors.
class Matrix : public MatrixView {
 public:
  Matrix(Size rows, Size columns)
      : MatrixView{nullptr, ceil_div(columns, kLanes)}, storage_(rows * stride) {
    data = storage_.data();
  }

 private:
  Buffer storage_;
};

// What a product does to the matrix that receives it.
enum class Update { kSet, kAdd, kSubtract };

// A block of this many rows and vectors of a product stays in the registers.
constexpr int kProductRows = 4;
constexpr int kProductVectors = 3;

// Updates the kRows rows of `out` from `top` on, in their first kVectors vectors.
template <Update kUpdate, int kRows, int kVectors, class Left>
FPCORE_INLINE void multiply_block(Size top, Size depth, Left left, MatrixView right,
                                  MatrixView out) {
  Vec sums[kRows][kVectors] = {};
  for (Size k = 0; k < depth; ++k) {
#pragma GCC unroll 4
    for (int r = 0; r < kRows; ++r) {
      const Vec factor = splat(left(top + r, k));
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) {
        sums[r][v] += factor * right[k][v];
      }
    }
  }
#pragma GCC unroll 4
  for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      Vec& entry = out[top + r][v];
      if constexpr (kUpdate == Update::kSet) {
        entry = sums[r][v];
      } else {
        entry += kUpdate == Update::kAdd ? sums[r][v] : -sums[r][v];
      }
    }
  }
}

// Updates the kRows rows of `out` from `top` on.
template <Update kUpdate, int kRows, class Left>
FPCORE_INLINE void multiply_rows(Size top, Size depth, Size vectors, Left left, MatrixView right,
                                 MatrixView out) {
  Size v = 0;
  for (; v + kProductVectors <= vectors; v += kProductVectors) {
    multiply_block<kUpdate, kRows, kProductVectors>(top, depth, left, right.from(0, v),
                                                    out.from(0, v));
  }
  if (vectors - v == 2) {
    multiply_block<kUpdate, kRows, 2>(top, depth, left, right.from(0, v), out.from(0, v));
  }
  if (vectors - v == 1) {
    multiply_block<kUpdate, kRows, 1>(top, depth, left, right.from(0, v), out.from(0, v));
  }
}

// Updates out (rows, vectors) with the product of left (rows, depth) and right (depth, vectors).
// The entries of the left factor are left(row, column).
template <Update kUpdate, class Left>
__attribute__((noinline)) void multiply(Size rows, Size depth, Size vectors, Left left,
                                        MatrixView right, MatrixView out) {
  Size top = 0;
  for (; top + kProductRows <= rows; top += kProductRows) {
    multiply_rows<kUpdate, kProductRows>(top, depth, vectors, left, right, out);
  }
  for (; top < rows; ++top) {
    multiply_rows<kUpdate, 1>(top, depth, vectors, left, right, out);
  }
}

// The transpose of a matrix from its column `first` on, as the left factor of a product.
struct Transposed {
  MatrixView matrix;
  Size first = 0;

  FPCORE_INLINE double operator()(Size row, Size column) const {
    return matrix(column, first + row);
  }
};
