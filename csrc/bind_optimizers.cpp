// Python's view of the optimizers' kernels.
#include "bindings.hpp"
#include "dispatch.hpp"

namespace pinnproj {

void bind_optimizers(pybind11::module_& module) {
  module.def("apply_lbfgs", [](const Doubles& pairs, const Doubles& curvatures, int count,
                               int newest, double scale, const Doubles& vector) {
    const int history = int(curvatures.size());
    require(pairs.size() == 2 * history * vector.size() && count >= 1 && count <= history &&
                newest >= 0 && newest < history,
            "the pairs must be history x 2 x size, with at least one in use");
    Doubles result(vector.size(), vector.data());
    active_kernels().apply_lbfgs({vector.size(), history, count, newest, pairs.data(),
                                  curvatures.data(), scale, result.mutable_data()});
    return result;
  });
}

}  // namespace pinnproj
