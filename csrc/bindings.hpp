// The parts of the Python module.
#pragma once

#include <pybind11/pybind11.h>

namespace pinnproj {

inline void require(bool condition, const char* message) {
  if (!condition) throw pybind11::value_error(message);
}

void bind_network(pybind11::module_& module);

}  // namespace pinnproj
