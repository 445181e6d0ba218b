// The kernels of each instruction set, and the choice among them at run time.
#pragma once

#include <cstddef>

#include "network.hpp"

namespace pinnproj {

struct Kernels {
  const char* name;
  void (*run_network)(const NetworkCall&);
  size_t (*activation_bytes)(const NetworkCall&, const Batch&);
};

extern const Kernels kAvx512Kernels, kAvx2Kernels, kPortableKernels;

// Those that this CPU can run, fastest first, ending in a null pointer.
const Kernels* const* supported_kernels();
const Kernels& active_kernels();
void activate_kernels(const Kernels& kernels);

// Page-aligned memory of the calling thread, valid until its next call. It is kept between calls
// because faulting fresh pages in costs as much as a small kernel.
void* scratch(size_t bytes);

}  // namespace pinnproj
