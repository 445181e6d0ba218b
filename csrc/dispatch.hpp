// The kernels of each instruction set, and the choice among them at run time.
#pragma once

#include <cstddef>

#include "clipped.hpp"
#include "network.hpp"
#include "projection.hpp"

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

struct Kernels {
  const char* name;
  void (*run_network)(const NetworkCall&);
  void (*apply_lbfgs)(const LbfgsCall&);
  void (*apply_symmetric)(const SymmetricCall&);
  bool (*run_projection)(const ProjectionCall&);
  void (*run_clipped)(const ClippedCall&);
};

extern const Kernels kAvx512Kernels, kAvx2Kernels, kPortableKernels;

// Those that this CPU can run, fastest first, ending in a null pointer.
const Kernels* const* supported_kernels();
const Kernels& active_kernels();
void activate_kernels(const Kernels& kernels);

// Page-aligned memory of the calling thread, valid until its next call. It is kept between calls
// because faulting fresh pages in costs as much as a small kernel.
void* scratch(size_t bytes);

// The caller's place in its OpenMP team, or zero without OpenMP.
int thread_number();

}  // namespace pinnproj
