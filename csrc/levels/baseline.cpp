// SSE2 on x86-64 and NEON on aarch64: what every processor of the architecture has.
#define FPCORE_LEVEL baseline
#define FPCORE_LANES 2
#if defined(__aarch64__)
#define FPCORE_LEVEL_NAME "neon"
#else
#define FPCORE_LEVEL_NAME "baseline"
#endif
#include "vector/level.hpp"
