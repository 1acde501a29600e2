// Multiplies small matrices by tiles that fit in the registers.

namespace registers {

constexpr Size kTileRows = 4;
constexpr Size kTileVectors = 2;
constexpr Size kTileWidth = kTileVectors * kLanes;
constexpr Size kTileSize = kTileRows * kTileVectors;

// A block of kTileRows rows and kTileWidth columns of a matrix.
struct Tile {
  Vec at[kTileRows][kTileVectors];
};

// A matrix of zeros, stored row by row. Its width is a multiple of kTileWidth.
class Rows {
 public:
  Rows(Size rows, Size width) : width_(width), values_(rows * width / kLanes) {}

  FPCORE_INLINE double* operator[](Size row) const {
    return scalars(values_.data()) + row * width_;
  }

  // Returns the vectors of a row from a column on, which must be a multiple of kLanes.
  FPCORE_INLINE Vec* vectors(Size row, Size column = 0) const {
    return reinterpret_cast<Vec*>((*this)[row] + column);
  }

  // Writes the tile whose first entry is (top, left).
  FPCORE_INLINE void put(Size top, Size left, const Tile& tile) const {
    for (Size r = 0; r < kTileRows; ++r) {
      for (Size v = 0; v < kTileVectors; ++v) {
        vectors(top + r, left)[v] = tile.at[r][v];
      }
    }
  }

 private:
  Size width_;
  Buffer values_;
};

// Adds kSign times the tile of A'B whose first entry is (top, left), using only the rows of A and B
// from `begin` up to `end`.
template <int kSign>
FPCORE_INLINE void add_products(Tile& tile, const Rows& a, const Rows& b, Size top, Size left,
                                Size begin, Size end) {
  for (Size k = begin; k < end; ++k) {
    const double* factors = a[k] + top;
    const Vec* row = b.vectors(k, left);
    for (Size r = 0; r < kTileRows; ++r) {
      for (Size v = 0; v < kTileVectors; ++v) {
        tile.at[r][v] += kSign * factors[r] * row[v];
      }
    }
  }
}

// Returns the first column of the tile that holds the diagonal entry of this row.
constexpr Size diagonal_tile(Size row) { return row / kTileWidth * kTileWidth; }

}  // namespace registers
