// What the optimizers' kernels are asked to do. Plain data only: this crosses instruction sets.
#pragma once

#include <cstdint>

namespace pinnproj {

// Multiplies `vector` in place by the inverse Hessian that L-BFGS implies.
struct LbfgsCall {
  int64_t size;
  int history, count, newest;  // A ring of `history` slots, with `count` in use.
  const double* pairs;         // For each slot a step, then the change of the gradient.
  const double* curvatures;    // Their dot products.
  double scale;
  double* vector;
};

constexpr int kSymmetricTile = 8;

// Sets H = scale * H + a p' + b q' unless `factors` is null, and then product = H vector.
struct SymmetricCall {
  int64_t size;   // A multiple of the tile's side.
  double* tiles;  // The square tiles on and below the diagonal, row by row.
  double scale;
  const double *factors, *vector;  // The factors are a, p, b and q.
  double* product;
  int threads;
};

}  // namespace pinnproj
