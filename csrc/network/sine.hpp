// The sine of truncated Taylor series, and its adjoint, in place on a tile.
//
// With y = sin(z) and the slope c = cos(z) as series, y' = c z' and c' = -y z' give the
// coefficients of both in turn. Unlike tanh's, the slope does not follow from y, so it is kept for
// the adjoint.
#pragma once

#include "network/chains.hpp"
#include "network/dense.hpp"

namespace pinnproj {
namespace {

template <class T, int Order, bool Merges>
void activate_sine_chain(ChainLayout at, T weight, Vec<T>* tile, Vec<T>* slopes) {
  for (Vec<T>* const end = tile + at.size; tile != end; ++tile, ++slopes) {
    Vec<T> y[Order + 1], slope[Order + 1], rate[Order + 1];  // rate[j] is j times z[j].
    y[0] = *tile;
    slope[0] = *slopes;
    PINNPROJ_UNROLL
    for (int k = 1; k <= Order + Merges; ++k) {
      const ptrdiff_t here = at.first + (k - 1) * at.size;
      if (k <= Order) rate[k] = T(k) * tile[here];
      Vec<T> of_y = {}, of_slope = {};
      PINNPROJ_UNROLL
      for (int j = 1; j <= smaller(k, Order); ++j) {
        of_y += rate[j] * slope[k - j];
        of_slope -= rate[j] * y[k - j];
      }
      if (k <= Order) {
        tile[here] = y[k] = of_y * (T(1) / k);
        slopes[here] = slope[k] = of_slope * (T(1) / k);
      } else {
        tile[at.merged] += weight / k * of_y;
        slopes[at.merged] += weight / k * of_slope;
      }
    }
  }
}

template <class T, int Order, bool Merges>
void pull_back_sine_chain(ChainLayout at, T weight, const Vec<T>* slopes, Vec<T>* cotangent) {
  for (const Vec<T>* const end = slopes + at.size; slopes != end; ++slopes, ++cotangent) {
    Vec<T> slope[Order + 1], given[Order + 1];
    slope[0] = *slopes;
    PINNPROJ_UNROLL
    for (int k = 1; k <= Order; ++k) {
      slope[k] = slopes[at.first + (k - 1) * at.size];
      given[k] = cotangent[at.first + (k - 1) * at.size];
      *cotangent += slope[k] * given[k];
    }
    PINNPROJ_UNROLL
    for (int j = 1; j <= Order; ++j) {
      Vec<T> sum = slope[0] * given[j];
      PINNPROJ_UNROLL
      for (int k = j + 1; k <= Order; ++k) sum += slope[k - j] * given[k];
      if constexpr (Merges) sum += slope[Order + 1 - j] * (weight * cotangent[at.merged]);
      cotangent[at.first + (j - 1) * at.size] = sum;
    }
  }
}

// `slopes` is laid out as `tile`.
template <class T>
__attribute__((noinline)) void activate_sine(const Batch& batch, int width, Vec<T>* tile,
                                             Vec<T>* slopes) {
  const ptrdiff_t size = width * kTile, merged = (batch.channels - 1) * size;
  for (ptrdiff_t i = 0; i < size; i += kColumns) sine_in_place<T, kColumns>(tile + i, slopes + i);
  for (ptrdiff_t i = 0; batch.merged && i < size; ++i) {
    slopes[merged + i] = -tile[i] * tile[merged + i];
    tile[merged + i] *= slopes[i];
  }
  for_each_chain(batch, size, [&](auto kind, ChainLayout at, T weight) {
    activate_sine_chain<T, kind.kOrder, kind.kMerges>(at, weight, tile, slopes);
  });
}

// Turns the cotangent of the activations into that of the linear layer's outputs.
template <class T>
__attribute__((noinline)) void pull_back_sine(const Batch& batch, int width, const Vec<T>* slopes,
                                              Vec<T>* cotangent) {
  const ptrdiff_t size = width * kTile, merged = (batch.channels - 1) * size;
  for (ptrdiff_t i = 0; i < size; ++i) cotangent[i] *= slopes[i];
  for_each_chain(batch, size, [&](auto kind, ChainLayout at, T weight) {
    pull_back_sine_chain<T, kind.kOrder, kind.kMerges>(at, weight, slopes, cotangent);
  });
  for (ptrdiff_t i = 0; batch.merged && i < size; ++i) {
    cotangent[i] += slopes[merged + i] * cotangent[merged + i];
    cotangent[merged + i] *= slopes[i];
  }
}

}  // namespace
}  // namespace pinnproj
