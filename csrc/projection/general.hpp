// The general map y = clip(u + a * sum of lambda_j B_j, lower, upper), with one lambda a row and
// function, such that the sum of w B_j y is the target c_j. Plain data only: this crosses
// instruction sets. ops/general/_formula.py does the same in torch.
//
// The kernel also takes short rows that have a quadratic target or a factor, without bounds, a
// basis or a direction. It keeps nothing for the backward pass, which finds each row's map again.
#pragma once

#include "projection/call.hpp"

namespace pinnproj {

constexpr int kMostFunctions = 16;

// What a call writes. Each gradient of a projection also gives those of the targets.
enum class Goal : int {
  kProjection,         // kByQuadratic, if given, gets a one for each row that has failed.
  kIntegrals,          // Into kByLinear and kByQuadratic.
  kIntegralsGradient,  // From their cotangents, in kLinear and kQuadratic.
  kByField,
  kByAlong,
  kByLower,
  kByUpper,
  kByWeight,
};

// The operands. Those from kBasis on have a first axis over the functions.
enum Slot : int {
  kField,
  kCotangent,
  kOut,
  kWeight,
  kMask,
  kAlong,
  kLower,
  kUpper,
  kFallback,  // What replaces a row of zero variance.
  kQuadratic,
  kByQuadratic,
  kBasis,
  kLinear,
  kByLinear,
  kSlotCount,
};

struct GeneralCall {
  Goal goal;
  int threads, functions;
  bool scales;  // The linear target is met by a factor.
  // Each SIMD lane holds one row. Otherwise the lanes hold neighbouring cells of one row.
  bool rows_in_lanes;
  bool is_uniform;  // One positive weight serves all cells, and there is no mask or direction.
  // The call fails at a weight or a direction below zero, or at one or a function that is not
  // finite.
  bool is_wary;
  int64_t outer, lanes, cells;
  double tolerance;  // By how much, relatively, a target may lie beyond what a row can reach.
  Operand operands[kSlotCount];  // An input that is not given is a constant with no effect.
  bool is_given[kSlotCount];
  int64_t function_stride[kSlotCount];
};

}  // namespace pinnproj
