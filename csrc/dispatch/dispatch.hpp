// The kernels of each instruction set, and the choice among them at run time.
#pragma once

#include "network/call.hpp"
#include "optimizers/call.hpp"
#include "projection/call.hpp"
#include "projection/clipped.hpp"
#include "projection/general.hpp"

namespace pinnproj {

struct Kernels {
  const char* name;
  void (*run_network)(const NetworkCall&);
  void (*apply_lbfgs)(const LbfgsCall&);
  void (*apply_symmetric)(const SymmetricCall&);
  bool (*run_projection)(const ProjectionCall&);
  void (*run_clipped)(const ClippedCall&);
  bool (*run_indexed)(const ClippedCall&);
  bool (*run_general)(const GeneralCall&);
};

extern const Kernels kAvx512Kernels, kAvx2Kernels, kPortableKernels;

// Those that this CPU can run, fastest first, ending in a null pointer.
const Kernels* const* supported_kernels();
const Kernels& active_kernels();
void activate_kernels(const Kernels& kernels);

}  // namespace pinnproj
