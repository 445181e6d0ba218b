// Every kernel, for the vector width that the including file chose.
#pragma once

#include "lbfgs_kernel.hpp"
#include "network_kernel.hpp"
#include "projection_kernel.hpp"

namespace pinnproj {
namespace {

constexpr Kernels kernels_named(const char* name) {
  return {name, run_network, apply_lbfgs, run_projection};
}

}  // namespace
}  // namespace pinnproj
