// Compiles the kernels for AVX-512, which has eight doubles to a vector.
#if defined(__x86_64__)
#define FPCORE_LEVEL avx512
#define FPCORE_LANES 8
#define FPCORE_LEVEL_NAME "avx512"
#define FPCORE_TARGET "avx2,fma,avx512f,avx512dq"
#include "vector/level.hpp"
#endif
