// Defines Wide, a group of vectors that go through each step of a calculation together.
//
// A correlation is one long chain of dependent operations. Compilers emit such chains one after
// another, and the processor cannot look far enough ahead to overlap them. Code that is generic
// over Vec and Wide gets them interleaved.

constexpr int kWays = 4;

// A group of kWays vectors, each of which is called a way.
struct Wide {
  Vec ways[kWays];
};

// Reads kWays consecutive vectors.
FPCORE_INLINE Wide load(const Vec* from) { return {{from[0], from[1], from[2], from[3]}}; }

// Writes kWays consecutive vectors.
FPCORE_INLINE void store(Vec* to, const Wide& x) {
  for (int i = 0; i < kWays; ++i) {
    to[i] = x.ways[i];
  }
}

// Returns way i of a Wide. Any other argument is the same for all ways.
FPCORE_INLINE Vec way(const Wide& x, int i) { return x.ways[i]; }
FPCORE_INLINE double way(double x, int) { return x; }
FPCORE_INLINE const double* way(const double* x, int) { return x; }

// Applies a function of vectors to each way. Arguments that are not vectors are shared.
template <auto kFunction, class... Arguments>
FPCORE_INLINE auto each(const Arguments&... arguments) {
  if constexpr ((std::is_same_v<Arguments, Wide> || ...)) {
    return Wide{{kFunction(way(arguments, 0)...), kFunction(way(arguments, 1)...),
                 kFunction(way(arguments, 2)...), kFunction(way(arguments, 3)...)}};
  } else {
    return kFunction(arguments...);
  }
}

// Defines an arithmetic operator that acts way by way, if either operand is a Wide.
#define FPCORE_WIDE_OPERATOR(op)                                                          \
  template <class A, class B,                                                             \
            class = std::enable_if_t<std::is_same_v<A, Wide> || std::is_same_v<B, Wide>>> \
  FPCORE_INLINE Wide operator op(const A& a, const B& b) {                                \
    return {{way(a, 0) op way(b, 0), way(a, 1) op way(b, 1), way(a, 2) op way(b, 2),      \
             way(a, 3) op way(b, 3)}};                                                    \
  }
FPCORE_WIDE_OPERATOR(+)
FPCORE_WIDE_OPERATOR(-)
FPCORE_WIDE_OPERATOR(*)
#undef FPCORE_WIDE_OPERATOR

// Returns `value` in the lanes where x < limit, and zero in the others.
FPCORE_INLINE Vec zero_unless_below(Vec value, Vec x, double limit) {
  return x < limit ? value : Vec{};
}
