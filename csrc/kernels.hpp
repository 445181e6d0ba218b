// Every kernel, for the vector width that the including file chose.
#pragma once

#include "network_kernel.hpp"

namespace pinnproj {
namespace {

constexpr Kernels kernels_named(const char* name) { return {name, run_network, activation_bytes}; }

}  // namespace
}  // namespace pinnproj
