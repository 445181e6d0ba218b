// tanh of truncated Taylor series, and its adjoint, in place on a tile.
//
// With y = tanh(z) and the slope s = 1 - y^2, all as series, y' = s z' gives the coefficients of y
// in turn. And dy = s dz, so the adjoint needs y alone: z is never stored.
#pragma once

#include "network/chains.hpp"
#include "network/dense.hpp"

namespace pinnproj {
namespace {

// Coefficient k of y^2, less the two products that hold y[0].
template <class V>
PINNPROJ_INLINE V inner_square(const V* y, int k) {
  V sum = k % 2 ? (y[1] + y[1]) * y[k - 1] : y[k / 2] * y[k / 2];
  if (k == 4) sum += (y[1] + y[1]) * y[3];
  return sum;
}

template <class V>
PINNPROJ_INLINE V slope_coefficient(const V* y, int k) {
  const V outer = -(y[0] + y[0]) * y[k];
  return k == 1 ? outer : outer - inner_square(y, k);
}

template <class T, int Order, bool Merges>
void activate_chain(ChainLayout at, T weight, Vec<T>* tile) {
  for (Vec<T>* const end = tile + at.size; tile != end; ++tile) {
    Vec<T> y[Order + 1], slope[Order + 1], z[Order + 1];
    y[0] = *tile;
    slope[0] = T(1) - y[0] * y[0];
    PINNPROJ_UNROLL
    for (int k = 1; k <= Order; ++k) {
      Vec<T>& stored = tile[at.first + (k - 1) * at.size];
      z[k] = stored;
      y[k] = z[k] * slope[0];
      PINNPROJ_UNROLL
      for (int j = 1; j < k; ++j) y[k] += (T(j) / k * z[j]) * slope[k - j];
      slope[k] = slope_coefficient(y, k);
      stored = y[k];
    }
    if constexpr (Merges) {
      Vec<T> next = z[1] * slope[Order];
      PINNPROJ_UNROLL
      for (int j = 2; j <= Order; ++j) next += (T(j) * z[j]) * slope[Order + 1 - j];
      tile[at.merged] += weight / (Order + 1) * next;
    }
  }
}

template <class T, int Order, bool Merges>
void pull_back_chain(ChainLayout at, T weight, const Vec<T>* tile, Vec<T>* cotangent) {
  for (const Vec<T>* const end = tile + at.size; tile != end; ++tile, ++cotangent) {
    Vec<T> y[Order + 1], slope[Order + 1], given[Order + 1];
    y[0] = *tile;
    slope[0] = T(1) - y[0] * y[0];
    Vec<T> of_value = *cotangent, of_next = {};
    PINNPROJ_UNROLL
    for (int k = 1; k <= Order; ++k) {
      y[k] = tile[at.first + (k - 1) * at.size];
      given[k] = cotangent[at.first + (k - 1) * at.size];
      slope[k] = slope_coefficient(y, k);
      of_value += slope[k] * given[k];
    }
    if constexpr (Merges) {
      of_next = weight * cotangent[at.merged];
      of_value -= of_next * inner_square(y, Order + 1);
    }
    *cotangent = of_value;
    PINNPROJ_UNROLL
    for (int j = 1; j <= Order; ++j) {
      Vec<T> sum = slope[0] * given[j];
      PINNPROJ_UNROLL
      for (int k = j + 1; k <= Order; ++k) sum += slope[k - j] * given[k];
      if constexpr (Merges) sum += slope[Order + 1 - j] * of_next;
      cotangent[at.first + (j - 1) * at.size] = sum;
    }
  }
}

template <class T>
__attribute__((noinline)) void activate_tanh(const Batch& batch, int width, Vec<T>* tile) {
  const ptrdiff_t size = width * kTile;
  for (ptrdiff_t i = 0; i < size; i += kTile) tanh_in_place<T, kTile>(tile + i);
  if (batch.merged) {
    Vec<T>* merged = tile + (batch.channels - 1) * size;
    for (ptrdiff_t i = 0; i < size; ++i) merged[i] *= T(1) - tile[i] * tile[i];
  }
  for_each_chain(batch, size, [&](auto kind, ChainLayout at, T weight) {
    activate_chain<T, kind.kOrder, kind.kMerges>(at, weight, tile);
  });
}

// Turns the cotangent of the activations in `tile` into that of the linear layer's outputs.
template <class T>
__attribute__((noinline)) void pull_back_tanh(const Batch& batch, int width, const Vec<T>* tile,
                                              Vec<T>* cotangent) {
  const ptrdiff_t size = width * kTile, merged = (batch.channels - 1) * size;
  for (ptrdiff_t i = 0; i < size; ++i) cotangent[i] *= T(1) - tile[i] * tile[i];
  for_each_chain(batch, size, [&](auto kind, ChainLayout at, T weight) {
    pull_back_chain<T, kind.kOrder, kind.kMerges>(at, weight, tile, cotangent);
  });
  if (!batch.merged) return;
  for (ptrdiff_t i = 0; i < size; ++i) {
    const Vec<T> y = tile[i], given = cotangent[merged + i];
    cotangent[i] -= (y + y) * tile[merged + i] * given;
    cotangent[merged + i] = given * (T(1) - y * y);
  }
}

}  // namespace
}  // namespace pinnproj
