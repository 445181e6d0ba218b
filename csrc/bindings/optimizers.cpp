// Python's view of the optimizers' kernels.
#include <pybind11/stl.h>

#include <optional>

#include "bindings/bindings.hpp"
#include "dispatch/dispatch.hpp"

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
  module.def("apply_symmetric", [](pybind11::array tiles, double scale,
                                   const std::optional<Doubles>& factors, const Doubles& vector,
                                   int threads) {
    const int64_t size = vector.size();
    require(Doubles::check_(tiles) && size % kSymmetricTile == 0 && threads >= 1 &&
                tiles.size() == size * (size + kSymmetricTile) / 2 &&
                (!factors || factors->size() == 4 * size),
            "the tiles must be contiguous doubles that fit the vector and the four factors");
    Doubles product(size);
    const SymmetricCall call = {size,          static_cast<double*>(tiles.mutable_data()),
                                scale,         factors ? factors->data() : nullptr,
                                vector.data(), product.mutable_data(),
                                threads};
    {
      pybind11::gil_scoped_release released;
      active_kernels().apply_symmetric(call);
    }
    return product;
  });
}

}  // namespace pinnproj
