// The kernel for any CPU. It also says which of the other two this one can run.
#include "binding.h"
#include "direct/binding.h"
#include "triangular.h"

extern "C" __attribute__((visibility("default"))) int vhl_widest_vector_bytes() {
#if defined(VHL_VECTOR_BYTES)
  return 64;
#elif defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 64 : 32;
#else
  return 16;
#endif
}
