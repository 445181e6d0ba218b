// setup.py compiles this file, and no other, for AVX-512.
#define PINNPROJ_VECTOR_BYTES 64
#include "dispatch/kernels.hpp"

const pinnproj::Kernels pinnproj::kAvx512Kernels = kernels_named("avx512");
