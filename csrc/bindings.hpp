// The parts of the Python module.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

namespace pinnproj {

using Doubles = pybind11::array_t<double, pybind11::array::c_style | pybind11::array::forcecast>;

inline void require(bool condition, const char* message) {
  if (!condition) throw pybind11::value_error(message);
}

void bind_network(pybind11::module_& module);
void bind_projection(pybind11::module_& module);
void bind_optimizers(pybind11::module_& module);

}  // namespace pinnproj
