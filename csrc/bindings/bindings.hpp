// The parts of the Python module.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include "common/require.hpp"

namespace pinnproj {

using Doubles = pybind11::array_t<double, pybind11::array::c_style | pybind11::array::forcecast>;

void bind_network(pybind11::module_& module);
void bind_projection(pybind11::module_& module);
void bind_optimizers(pybind11::module_& module);

}  // namespace pinnproj
