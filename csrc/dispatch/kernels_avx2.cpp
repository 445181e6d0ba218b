// setup.py compiles this file, and no other, for AVX2 with FMA.
#define PINNPROJ_VECTOR_BYTES 32
#include "dispatch/kernels.hpp"

const pinnproj::Kernels pinnproj::kAvx2Kernels = kernels_named("avx2");
