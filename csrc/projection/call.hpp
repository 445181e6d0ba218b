// What the projection kernels are asked to do. Plain data only: this crosses instruction sets.
//
// A row is one entry of the batch axes, and a cell one entry of the spatial axes. A complex field
// comes as pairs of real rows, which share their scale.
#pragma once

#include <cstdint>

namespace pinnproj {

constexpr int kMaxAxes = 26;

enum class Storage : int { kFloat32, kFloat64, kFloat16, kBfloat16, kBool };

// Sizes and strides, fastest axis first. It maps a flat position to an offset, in elements.
struct Axes {
  int count;
  int64_t size[kMaxAxes], stride[kMaxAxes];
};

// Rows that interleave in memory, as channels-last ones do, lie along the lane axis and are
// processed together. The other batch axes are outer ones.
struct Operand {
  void* data;  // Null if absent.
  Storage storage;
  Axes outer, cells;
  int64_t lane_stride;
};

// kWeightGradient writes y (linear + quadratic y), with y from the states, or u if there are none.
enum class Task : int {
  kIntegrals,
  kIntegralsBackward,
  kProject,
  kProjectBackward,
  kWeightGradient
};

// What the backward pass needs of a row: y = (u - centre - remainder) * scale + target_mean.
struct RowState {
  double centre, scale, target_mean;
  double spread;     // The mean square of u - centre, or for a call that `scales` the mean of u.
  double volume;     // Zero for a row in which no cell counts, which is left as it is.
  double is_ramp;    // 1 where a constant row was replaced by its cells' numbers.
  double remainder;  // What rounding took from the mean, which a large scale would magnify.
};

struct ProjectionCall {
  Task task;
  int threads;
  int64_t outer, lanes, cells;
  int parts;  // 2 for a complex field.
  Operand field, cotangent, out, weight, mask;
  Operand row_number, cell_number;  // No data: the offsets are the numbers, in the caller's order.
  double unit_weight;               // Multiplies `weight`, which may be absent.
  bool has_linear, has_quadratic;
  bool scales;          // The linear target is met by a factor, and not by a shift.
  bool checks_first;    // Nothing is written unless every row is possible.
  bool bypasses_cache;  // For an `out` too large to stay in it, which need then not be read first.
  double tolerance;     // By how much, relatively, c_Q may fall short of c_L^2 / V.

  // One entry a row, and for `quadratic` one a pair. By task: the integrals (written), their
  // cotangents, the targets, the targets' gradients (written), and factors.
  double *linear, *quadratic;
  RowState* states;
  // Set if a weight is negative. The kernels take it for zero, and the caller judges its size.
  bool* has_negative_weight;
};

}  // namespace pinnproj
