// What the network kernel is asked to do. Plain data only: this crosses instruction sets.
//
// A batch of points carries "channels" through a network. Channel 0 is the value. Each chain
// then has the Taylor coefficients 1..order along one direction. An optional last channel is a
// weighted sum of the chains' next coefficients: derivatives that an equation only ever adds up
// travel as one.
#pragma once

#include <cstdint>

namespace pinnproj {

constexpr int kMaxOrder = 4;
constexpr int kMaxWidth = 128;

struct Chain {
  int order;
  double merged_weight;  // Weight of coefficient order + 1 in the merged channel.
};

enum class Op : int {
  kOutput,   // Row `a` of the network's outputs, counted as channel * outputs + output.
  kColumn,   // Row `a` of the per-point constants.
  kCurve,    // Chebyshev series `a` at the point's time.
  kUnknown,  // Entry `a` of the numbers that are fitted beside the network.
  kConstant,
  kAdd,
  kSubtract,
  kMultiply,
  kDivide,
  kPower,
  kSqrt,
  kSin,
  kCos,
  kExp,
  kLog,
  kTanh,
  kSinh,
  kCosh,
  kAbs,
  kSign,
  kMask,  // b where a is not zero, and elsewhere zero.
  kErf,
  kErfc,
  kAsin,
  kAcos,
  kAtan,
  kAsinh,
  kAcosh,
  kAtanh,
  kAtan2,
};

struct NamedOp {
  const char* name;  // As on the tape that Python records.
  Op op;
};

constexpr NamedOp kOps[] = {
    {"output", Op::kOutput},     {"column", Op::kColumn}, {"curve", Op::kCurve},
    {"constant", Op::kConstant}, {"add", Op::kAdd},       {"sub", Op::kSubtract},
    {"mul", Op::kMultiply},      {"div", Op::kDivide},    {"pow", Op::kPower},
    {"sqrt", Op::kSqrt},         {"sin", Op::kSin},       {"cos", Op::kCos},
    {"exp", Op::kExp},           {"log", Op::kLog},       {"tanh", Op::kTanh},
    {"sinh", Op::kSinh},         {"cosh", Op::kCosh},     {"abs", Op::kAbs},
    {"sign", Op::kSign},         {"mask", Op::kMask},     {"erf", Op::kErf},
    {"erfc", Op::kErfc},         {"asin", Op::kAsin},     {"acos", Op::kAcos},
    {"atan", Op::kAtan},         {"asinh", Op::kAsinh},   {"acosh", Op::kAcosh},
    {"atanh", Op::kAtanh},       {"atan2", Op::kAtan2},   {"unknown", Op::kUnknown},
};

// Instruction i writes register i. Except for the first five ops, `a` and `b` are registers.
struct Instruction {
  Op op;
  int a, b;
  double constant;
};

// `void*` arrays hold the call's precision, and have the points as their last axis.
struct Batch {
  int64_t points;
  int64_t first, count;  // The points that this call visits.
  int channels;          // Zero for a loss term that does not need the network.
  const Chain* chains;
  int chain_count;
  bool merged;
  const void* inputs;  // channels x inputs

  // A batch gives its outputs, or takes their cotangents, or has a tape.
  void* outputs;
  const void* cotangents;
  void* by_inputs;  // A backward pass writes the inputs' gradient here, unless this is null.
  const Instruction* tape;
  int tape_length;
  const int* results;  // The registers of the residuals. With none, the last one is the loss.
  int result_count;
  int64_t first_residual;  // Result k at visited point i is residual first_residual + k count + i.
  const void* columns;
  const void* times;  // In [-1, 1].
};

struct NetworkCall {
  bool is_double, is_sine;
  int threads;
  const int* widths;  // Inputs first, outputs last.
  int layers;
  const void* parameters;  // For each layer its weights (out x in), then its biases.
  const Batch* batches;
  int batch_count;
  const double* curves;  // curve_count x curve_terms
  int curve_count, curve_terms;
  const double* unknowns;  // Only for batches with results.
  int unknown_count;

  // Added to, unless null: the parameters' gradient, then the curves', then the loss.
  double* totals;

  // For batches with results. The Jacobian, unless null, is written transposed: a row over the
  // residuals for each parameter, each unknown, and each term of each curve that has a slot.
  void *residuals, *jacobian;
  int64_t jacobian_stride;
  const int* curve_slots;  // For each curve its place among those, or -1 if no tape reads it.
};

}  // namespace pinnproj
