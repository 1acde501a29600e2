// Approximates smooth functions over a box by products of Chebyshev polynomials, one for each axis.

// The products have at most this total degree.
constexpr int kDegree = 6;
// Functions are sampled at this many nodes along each axis. The spare degree gauges the error.
constexpr int kNodes = kDegree + 2;

// Sets out (kDegree + 1) to the Chebyshev polynomials at u.
template <class T>
FPCORE_INLINE void chebyshev_values(T u, T* out) {
  out[0] = T{} + 1.0;
  out[1] = u;
  for (int a = 2; a <= kDegree; ++a) {
    out[a] = 2.0 * u * out[a - 1] - out[a - 2];
  }
}

// The centre of a box and half of its sides, which map it onto [-1, 1] along each axis.
struct Frame {
  explicit Frame(const Box& box) {
    for (int k = 0; k < kMaxDims; ++k) {
      center[k] = box.low[k] / 2 + box.high[k] / 2;
      half[k] = box.high[k] / 2 - box.low[k] / 2;
      inverse[k] = half[k] > kTiny ? 1 / half[k] : 0;
    }
  }

  double center[kMaxDims];
  double half[kMaxDims];
  double inverse[kMaxDims];  // zero along an axis on which the box is flat
};

// The products in some number of dimensions, which are called terms, and their grid of nodes.
class ChebyshevBasis {
 public:
  explicit ChebyshevBasis(int dimensions) : dims(dimensions), transform_(kNodes, kNodes) {
    constexpr double kPi = 0x1.921fb54442d18p1;
    for (int i = 0; i < kNodes; ++i) {
      const double angle = kPi * (i + 0.5) / kNodes;
      abscissas_[i] = std::cos(angle);
      for (int a = 0; a < kNodes; ++a) {
        transform_(a, i) = std::cos(a * angle) * (a == 0 ? 1.0 : 2.0) / kNodes;
      }
    }
    for (int k = 0; k < dims; ++k) {
      nodes *= kNodes;
    }
    for (Size node = 0; node < nodes; ++node) {
      const Degrees degrees = digits(node);
      const bool is_term = degrees[0] + degrees[1] + degrees[2] <= kDegree;
      (is_term ? kept_ : dropped_).push_back(node);
      if (is_term) {
        degrees_.push_back(degrees);
      }
    }
    terms = static_cast<Size>(kept_.size());
  }

  // Sets point (kMaxDims) to a node of a box, measured from the box's centre.
  FPCORE_INLINE void node_offset(const Frame& frame, Size node, double* point) const {
    const Degrees position = digits(node);
    for (int k = 0; k < kMaxDims; ++k) {
      point[k] = frame.half[k] * abscissas_[position[k]];
    }
  }

  // Turns the values (nodes, vectors) of one function in each lane into the coefficients of their
  // interpolants, and returns where they are: in `values`, or in `spare` of the same size.
  Vec* interpolate(Vec* values, Vec* spare, Size vectors) const {
    Size stride = vectors;
    for (int k = 0; k < dims; ++k) {
      for (Size start = 0; start < nodes * vectors; start += kNodes * stride) {
        multiply<Update::kSet>(kNodes, kNodes, stride, MatrixView(transform_),
                               {values + start, stride}, {spare + start, stride});
      }
      std::swap(values, spare);
      stride *= kNodes;
    }
    return values;
  }

  // Returns a bound on the error of keeping only the terms, given all coefficients (nodes, 1).
  Vec truncation_error(MatrixView coefficients) const {
    Vec sum{};
    for (const Size node : dropped_) {
      sum += max(*coefficients[node], -*coefficients[node]);
    }
    return sum;
  }

  // Returns the position of a term among all coefficients of an interpolant.
  Size position(Size term) const { return kept_[term]; }

  // Sets out (terms, 1) to the terms over a box, at one vector of points (kMaxDims, 1).
  FPCORE_INLINE void evaluate(const Frame& frame, MatrixView points, MatrixView out) const {
    Vec by_axis[kMaxDims][kDegree + 1];
    for (int k = 0; k < kMaxDims; ++k) {
      chebyshev_values<Vec>((*points[k] - frame.center[k]) * frame.inverse[k], by_axis[k]);
    }
    Size term = 0;
    for (int c = 0; c <= (dims > 2 ? kDegree : 0); ++c) {
      for (int b = 0; b <= (dims > 1 ? kDegree - c : 0); ++b) {
        const Vec product = by_axis[1][b] * by_axis[2][c];
        for (int a = 0; a <= kDegree - b - c; ++a) {
          *out[term++] = by_axis[0][a] * product;
        }
      }
    }
  }

  // Sets out (terms, terms) so that row i expands term i over the outer box in the terms over the
  // inner one. A polynomial keeps its degree, so this is exact.
  void change_frame(const Frame& outer, const Frame& inner, MatrixView out) const {
    double by_axis[kMaxDims][kDegree + 1][kDegree + 1] = {};
    for (int k = 0; k < kMaxDims; ++k) {
      for (int i = 0; i < kNodes; ++i) {
        const double offset = (inner.center[k] - outer.center[k]) + inner.half[k] * abscissas_[i];
        double values[kDegree + 1];
        chebyshev_values(offset * outer.inverse[k], values);
        for (int a = 0; a <= kDegree; ++a) {
          for (int b = 0; b <= a; ++b) {
            by_axis[k][a][b] += transform_(b, i) * values[a];
          }
        }
      }
    }
    for (Size i = 0; i < terms; ++i) {
      const Degrees a = degrees_[i];
      for (Size j = 0; j < terms; ++j) {
        const Degrees& b = degrees_[j];
        out(i, j) = by_axis[0][a[0]][b[0]] * by_axis[1][a[1]][b[1]] * by_axis[2][a[2]][b[2]];
      }
    }
  }

  const int dims;
  Size nodes = 1;
  Size terms = 0;

 private:
  using Degrees = std::array<int, kMaxDims>;

  // Returns a node's position along each axis, or a coefficient's degrees. The first runs fastest.
  static Degrees digits(Size node) {
    return {int(node % kNodes), int(node / kNodes % kNodes), int(node / (kNodes * kNodes))};
  }

  double abscissas_[kNodes];
  Matrix transform_;  // (degrees, abscissas): from values to coefficients along one axis
  std::vector<Degrees> degrees_;
  std::vector<Size> kept_;
  std::vector<Size> dropped_;
};
