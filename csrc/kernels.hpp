// Every kernel, for the vector width that the including file chose.
#pragma once

#include "broyden_kernel.hpp"
#include "clipped_kernel.hpp"
#include "lbfgs_kernel.hpp"
#include "network_kernel.hpp"
#include "projection_kernel.hpp"

namespace pinnproj {
namespace {

constexpr Kernels kernels_named(const char* name) {
  return {name, run_network, apply_lbfgs, apply_symmetric, run_projection, run_clipped};
}

}  // namespace
}  // namespace pinnproj
