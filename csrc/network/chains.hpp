// Where each chain of Taylor coefficients lies in a tile.
#pragma once

#include "common/simd.hpp"
#include "network/call.hpp"

namespace pinnproj {
namespace {

// `size` vectors make a channel. Offsets count from the value's channel.
struct ChainLayout {
  ptrdiff_t size, first, merged;
};

template <int Order, bool Merges>
struct ChainKind {
  static constexpr int kOrder = Order;
  static constexpr bool kMerges = Merges;
};

// Calls `visit` for each chain with its order as a constant, so that the series stay in registers.
template <class Visit>
PINNPROJ_INLINE void for_each_chain(const Batch& batch, ptrdiff_t size, Visit visit) {
  ChainLayout at = {size, size, (batch.channels - 1) * size};
  for (int i = 0; i < batch.chain_count; ++i) {
    const auto [order, weight] = batch.chains[i];
    switch (weight != 0 ? -order : order) {
      case 1: visit(ChainKind<1, false>{}, at, weight); break;
      case 2: visit(ChainKind<2, false>{}, at, weight); break;
      case 3: visit(ChainKind<3, false>{}, at, weight); break;
      case 4: visit(ChainKind<4, false>{}, at, weight); break;
      case -1: visit(ChainKind<1, true>{}, at, weight); break;
      case -2: visit(ChainKind<2, true>{}, at, weight); break;
      case -3: visit(ChainKind<3, true>{}, at, weight); break;
    }
    at.first += order * size;
  }
}

}  // namespace
}  // namespace pinnproj
