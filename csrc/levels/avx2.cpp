// Compiles the kernels for AVX2 with fused multiply-add, which has four doubles to a vector.
#if defined(__x86_64__)
#define FPCORE_LEVEL avx2
#define FPCORE_LANES 4
#define FPCORE_LEVEL_NAME "avx2"
#define FPCORE_TARGET "avx2,fma"
#include "vector/level.hpp"
#endif
