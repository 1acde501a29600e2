// Lays points across the lanes of vectors, so that many distances to one point come at once.

// One point's coordinates, each repeated in every lane. Missing dimensions are zero.
struct Broadcast {
  FPCORE_INLINE Broadcast(const double* point, int dims)
      : axes{splat(point[0]), splat(dims > 1 ? point[1] : 0), splat(dims > 2 ? point[2] : 0)} {}

  Vec axes[kMaxDims];
};

// Up to kPoints points, one to a lane, stored axis by axis with the shape (kMaxDims, kVectors).
struct Block {
  static constexpr Size kPoints = 256;
  static constexpr Size kVectors = kPoints / kLanes;

  // Takes 1 to kPoints points, `stride` numbers apart. Spare lanes repeat the last one.
  Block(const double* first, Size count, int dimensions, Size stride)
      : size(count), vectors(ceil_div(count, kLanes)), dims(dimensions) {
    for (int k = 0; k < kMaxDims; ++k) {
      double* axis = scalars(axes + k * kVectors);
      for (Size i = 0; i < vectors * kLanes; ++i) {
        axis[i] = k < dims ? first[std::min(i, size - 1) * stride + k] : 0;
      }
    }
  }
  explicit Block(Points points) : Block(points.data, points.size, points.dims, points.dims) {}
  Block(const Site* sites, Size count, int dimensions)
      : Block(sites->x, count, dimensions, sizeof(Site) / sizeof(double)) {}

  // Sets out (vectors) to the squared distances from one point to the block's points.
  FPCORE_INLINE void squares_from(const double* point, Vec* out) const {
    squared_distances(dims, Broadcast(point, dims).axes, axes, kVectors, vectors, out);
  }

  Size size;
  Size vectors;
  int dims;
  Vec axes[kMaxDims * kVectors];
};
