// Every kernel, for the vector width that the including file chose.
#pragma once

#include "dispatch/dispatch.hpp"
#include "network/kernel.hpp"
#include "optimizers/broyden_kernel.hpp"
#include "optimizers/lbfgs_kernel.hpp"
#include "projection/clipped_kernel.hpp"
#include "projection/general_kernel.hpp"
#include "projection/indexed_kernel.hpp"
#include "projection/kernel.hpp"

namespace pinnproj {
namespace {

constexpr Kernels kernels_named(const char* name) {
  return {name,        run_network, apply_lbfgs, apply_symmetric, run_projection_checked,
          run_clipped, run_indexed, run_general};
}

}  // namespace
}  // namespace pinnproj
