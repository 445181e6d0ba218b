// The target's baseline vectors: NEON on aarch64, SSE2 on x86-64.
#define PINNPROJ_VECTOR_BYTES 16
#include "dispatch/kernels.hpp"

const pinnproj::Kernels pinnproj::kPortableKernels = kernels_named("portable");
