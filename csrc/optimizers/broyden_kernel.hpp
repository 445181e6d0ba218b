// One pass over a symmetric matrix: update it by rank two, and multiply a vector by the result.
#pragma once

#include "common/simd.hpp"
#include "common/threads.hpp"
#include "optimizers/call.hpp"

namespace pinnproj {
namespace {

// A fixed count, so that the sums do not depend on the number of threads.
constexpr int kSymmetricParts = 16;

// A tile below the diagonal also stands for its mirror image, and so adds to `product` twice.
template <bool Updates>
inline void run_tile_row(const SymmetricCall& call, int64_t block, double* __restrict product) {
  constexpr int side = kSymmetricTile;
  const int64_t top = block * side;
  double* __restrict tile = call.tiles + block * (block + 1) / 2 * side * side;
  const double scale = call.scale, *x = call.vector;
  enum Factor { kA, kP, kB, kQ };
  const auto factor = [&](Factor which) { return call.factors + which * call.size; };
  Vec<double> by_row[side] = {};
  for (int64_t left = 0; left <= top; left += side, tile += side * side) {
    for (int column = 0; column < side; column += kLanes<double>) {
      const int64_t at = left + column;
      const Vec<double> across = load(x + at);
      Vec<double> by_column = {}, p = {}, q = {};
      if (Updates) p = load(factor(kP) + at), q = load(factor(kQ) + at);
      PINNPROJ_UNROLL
      for (int row = 0; row < side; ++row) {
        Vec<double> entries = load(tile + row * side + column);
        if (Updates) {
          entries = scale * entries + (factor(kA)[top + row] * p + factor(kB)[top + row] * q);
          store(tile + row * side + column, entries);
        }
        by_row[row] += entries * across;
        by_column += entries * x[top + row];
      }
      if (left < top) store(product + at, load(product + at) + by_column);
    }
  }
  for (int row = 0; row < side; ++row) product[top + row] += sum_lanes<double>(by_row[row]);
}

inline void apply_symmetric(const SymmetricCall& call) {
  double* parts = static_cast<double*>(scratch(kSymmetricParts * call.size * sizeof(double)));
  const auto first_block = [&](int part) {  // Parts of equal area.
    return int64_t(__builtin_sqrt(double(part) / kSymmetricParts) * (call.size / kSymmetricTile));
  };
#pragma omp parallel for schedule(dynamic) num_threads(call.threads)
  for (int part = 0; part < kSymmetricParts; ++part) {
    double* own = parts + part * call.size;
    __builtin_memset(own, 0, call.size * sizeof(double));
    for (int64_t block = first_block(part); block < first_block(part + 1); ++block)
      call.factors ? run_tile_row<true>(call, block, own) : run_tile_row<false>(call, block, own);
  }
  for (int64_t i = 0; i < call.size; ++i) call.product[i] = parts[i];
  for (int part = 1; part < kSymmetricParts; ++part)
    for (int64_t i = 0; i < call.size; ++i) call.product[i] += parts[part * call.size + i];
}

}  // namespace
}  // namespace pinnproj
