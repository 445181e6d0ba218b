// The Python module. It does not link libtorch, so one wheel serves every torch release.
#include <pybind11/stl.h>

#include <string>
#include <vector>

#include "bindings/bindings.hpp"
#include "dispatch/dispatch.hpp"

using namespace pinnproj;

PYBIND11_MODULE(_native, module) {
#ifdef _OPENMP
  module.attr("THREADED") = true;
#else
  module.attr("THREADED") = false;
#endif
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (auto kernels = supported_kernels(); *kernels; ++kernels) names.push_back((*kernels)->name);
    return names;
  });
  module.def("instruction_set", [] { return active_kernels().name; });
  module.def("use_instruction_set", [](const std::string& name) {
    for (auto kernels = supported_kernels(); *kernels; ++kernels)
      if (name == (*kernels)->name) return activate_kernels(**kernels);
    throw pybind11::value_error("this CPU has no instruction set named " + name);
  });
  bind_network(module);
  bind_projection(module);
  bind_optimizers(module);
}
