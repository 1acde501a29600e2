// Compiles the kernels for two doubles to a vector, with the instructions that every processor of
// the architecture has: SSE2 on x86-64, and NEON on aarch64.
#define FPCORE_LEVEL baseline
#define FPCORE_LANES 2
#if defined(__aarch64__)
#define FPCORE_LEVEL_NAME "neon"
#else
#define FPCORE_LEVEL_NAME "baseline"
#endif
#include "vector/level.hpp"
