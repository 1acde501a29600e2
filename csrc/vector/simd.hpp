// Defines the vector type, and the few operations that differ between instruction sets.
//
// A Vec holds kLanes doubles, one in each lane. Arithmetic, comparisons and `mask ? a : b` act lane
// by lane, and a plain double in such an expression applies to every lane. Bits holds the same
// bytes as integers.

#define FPCORE_INLINE inline __attribute__((always_inline))

constexpr Size kLanes = FPCORE_LANES;

// This floor keeps divisors and the arguments of square roots away from zero.
constexpr double kTiny = 1e-300;

typedef double Vec __attribute__((vector_size(8 * FPCORE_LANES), may_alias));
typedef std::uint64_t Bits __attribute__((vector_size(8 * FPCORE_LANES)));

// Returns a vector with x in every lane.
FPCORE_INLINE Vec splat(double x) { return x - Vec{}; }

// Reads kLanes consecutive doubles, which need not be aligned.
FPCORE_INLINE Vec load(const double* from) {
  Vec v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

// Writes kLanes consecutive doubles, which need not be aligned.
FPCORE_INLINE void store(double* to, Vec v) { std::memcpy(to, &v, sizeof v); }

// Views an array of vectors as an array of doubles.
FPCORE_INLINE double* scalars(Vec* v) { return reinterpret_cast<double*>(v); }

// Returns the sum of a vector's lanes.
FPCORE_INLINE double sum_lanes(Vec v) {
  double sum = 0;
  for (Size lane = 0; lane < kLanes; ++lane) {
    sum += v[lane];
  }
  return sum;
}

// Each instruction set defines these in its own way:
// - min(a, b) and max(a, b) act lane by lane.
// - below(a, b) returns a mask in which bit `lane` is set where a < b.
// - exact_root(x) returns the correctly rounded square root.
// - load_columns(rows, out) transposes: it sets out[j][lane] to rows[lane][j], for j < kLanes.
#if FPCORE_LANES == 8

// The masked forms spare GCC a false warning about the undefined source of the plain ones.
constexpr __mmask8 kAll = 0xFF;

FPCORE_INLINE Vec min(Vec a, Vec b) { return _mm512_maskz_min_pd(kAll, a, b); }
FPCORE_INLINE Vec max(Vec a, Vec b) { return _mm512_maskz_max_pd(kAll, a, b); }
FPCORE_INLINE unsigned below(Vec a, Vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }

FPCORE_INLINE Vec exact_root(Vec x) { return _mm512_maskz_sqrt_pd(kAll, x); }

FPCORE_INLINE void load_columns(const double* const* rows, Vec* out) {
  Vec pairs[8];
  Vec quads[8];
  for (int i = 0; i < 8; i += 2) {
    pairs[i] = _mm512_maskz_unpacklo_pd(kAll, load(rows[i]), load(rows[i + 1]));
    pairs[i + 1] = _mm512_maskz_unpackhi_pd(kAll, load(rows[i]), load(rows[i + 1]));
  }
  for (const int i : {0, 1, 4, 5}) {
    quads[i] = _mm512_maskz_shuffle_f64x2(kAll, pairs[i], pairs[i + 2], 0x88);
    quads[i + 2] = _mm512_maskz_shuffle_f64x2(kAll, pairs[i], pairs[i + 2], 0xDD);
  }
  for (int i = 0; i < 4; ++i) {
    out[i] = _mm512_maskz_shuffle_f64x2(kAll, quads[i], quads[i + 4], 0x88);
    out[i + 4] = _mm512_maskz_shuffle_f64x2(kAll, quads[i], quads[i + 4], 0xDD);
  }
}

#elif FPCORE_LANES == 4

FPCORE_INLINE Vec min(Vec a, Vec b) { return _mm256_min_pd(a, b); }
FPCORE_INLINE Vec max(Vec a, Vec b) { return _mm256_max_pd(a, b); }
FPCORE_INLINE unsigned below(Vec a, Vec b) { return _mm256_movemask_pd((Vec)(a < b)); }
FPCORE_INLINE Vec exact_root(Vec x) { return _mm256_sqrt_pd(x); }

FPCORE_INLINE void load_columns(const double* const* rows, Vec* out) {
  for (int j = 0; j < 4; j += 2) {
    const Vec even = _mm256_loadu2_m128d(rows[2] + j, rows[0] + j);
    const Vec odd = _mm256_loadu2_m128d(rows[3] + j, rows[1] + j);
    out[j] = _mm256_unpacklo_pd(even, odd);
    out[j + 1] = _mm256_unpackhi_pd(even, odd);
  }
}

#else

FPCORE_INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }
FPCORE_INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }
FPCORE_INLINE unsigned below(Vec a, Vec b) { return (a[0] < b[0]) + 2 * (a[1] < b[1]); }

FPCORE_INLINE Vec exact_root(Vec x) {
#if defined(__x86_64__)
  return _mm_sqrt_pd(x);
#elif defined(__aarch64__)
  return vsqrtq_f64(x);
#else
  return Vec{std::sqrt(x[0]), std::sqrt(x[1])};
#endif
}

FPCORE_INLINE void load_columns(const double* const* rows, Vec* out) {
  for (int j = 0; j < 2; ++j) {
    out[j] = Vec{rows[0][j], rows[1][j]};
  }
}

#endif

// An array of vectors on the heap, aligned and set to zero.
class Buffer {
 public:
  explicit Buffer(Size size) : storage_((size + 1) * kLanes) {
    void* start = storage_.data();
    std::size_t space = storage_.size() * sizeof(double);
    data_ = static_cast<Vec*>(std::align(sizeof(Vec), size * sizeof(Vec), start, space));
  }
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;

  Vec* data() const { return data_; }
  Vec& operator[](Size i) const { return data_[i]; }

 private:
  std::vector<double> storage_;
  Vec* data_;
};
