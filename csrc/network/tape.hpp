// Runs a recorded pointwise loss, or residuals, on a tile, forward and then in reverse.
//
// With the loss evaluated here, the backward pass finds the tile's activations still in cache, and
// nothing is recomputed. An instruction is decoded once for the whole tile.
#pragma once

#include "network/call.hpp"
#include "network/dense.hpp"

namespace pinnproj {
namespace {

template <class T>
constexpr int kTilePoints = kTile * kLanes<T>;

// The points of a batch that one tile holds.
struct TileSpan {
  int64_t start, stride;
  int count;
};

// A short tile repeats its last point, so that the spare lanes hold finite numbers.
template <class T>
PINNPROJ_INLINE void load_row(const void* array, int64_t row, TileSpan span, Vec<T>* out) {
  const T* source = static_cast<const T*>(array) + row * span.stride + span.start;
  if (span.count == kTilePoints<T>) {
    __builtin_memcpy(out, source, kTile * sizeof *out);
    return;
  }
  T* points = reinterpret_cast<T*>(out);
  for (int i = 0; i < kTilePoints<T>; ++i) points[i] = source[smaller(i, span.count - 1)];
}

template <class T>
PINNPROJ_INLINE void clear_spare_lanes(TileSpan span, Vec<T>* row) {
  for (int i = span.count; i < kTilePoints<T>; ++i) reinterpret_cast<T*>(row)[i] = 0;
}

struct ValueAndSlopes {
  double value, by_a, by_b;
};

// Functions of the unknown are rare in equations and cheap beside the network, so libm serves.
inline ValueAndSlopes apply_function(Op op, double a, double b) {
  constexpr double two_over_root_pi = 1.1283791670955125739;
  switch (op) {
    case Op::kSin: return {__builtin_sin(a), __builtin_cos(a), 0};
    case Op::kCos: return {__builtin_cos(a), -__builtin_sin(a), 0};
    case Op::kExp: return {__builtin_exp(a), __builtin_exp(a), 0};
    case Op::kLog: return {__builtin_log(a), 1 / a, 0};
    case Op::kSinh: return {__builtin_sinh(a), __builtin_cosh(a), 0};
    case Op::kCosh: return {__builtin_cosh(a), __builtin_sinh(a), 0};
    case Op::kErf: return {__builtin_erf(a), two_over_root_pi * __builtin_exp(-a * a), 0};
    case Op::kErfc: return {__builtin_erfc(a), -two_over_root_pi * __builtin_exp(-a * a), 0};
    case Op::kAsin: return {__builtin_asin(a), 1 / __builtin_sqrt(1 - a * a), 0};
    case Op::kAcos: return {__builtin_acos(a), -1 / __builtin_sqrt(1 - a * a), 0};
    case Op::kAtan: return {__builtin_atan(a), 1 / (1 + a * a), 0};
    case Op::kAsinh: return {__builtin_asinh(a), 1 / __builtin_sqrt(a * a + 1), 0};
    case Op::kAcosh: return {__builtin_acosh(a), 1 / __builtin_sqrt(a * a - 1), 0};
    case Op::kAtanh: return {__builtin_atanh(a), 1 / (1 - a * a), 0};
    case Op::kAtan2: return {__builtin_atan2(a, b), b / (a * a + b * b), -a / (a * a + b * b)};
    case Op::kTanh: {
      const double value = __builtin_tanh(a);
      return {value, 1 - value * value, 0};
    }
    case Op::kPower: {
      const double value = __builtin_pow(a, b);
      return {value, b == 0 ? 0 : b * __builtin_pow(a, b - 1),
              a == 0 ? 0 : value * __builtin_log(a)};
    }
    default: __builtin_trap();
  }
}

template <class T>
struct TapeMachine {
  using V = Vec<T>;
  using Register = V[kTile];

  const double* unknowns;
  const T* curves;
  int curve_terms;
  V* curve_gradients;  // Null if they are not wanted.
  Register *values, *adjoints, *chebyshev;

  void evaluate(const Batch& batch, TileSpan span, const V* outputs) const {
    if (batch.times) tabulate_chebyshev(batch, span);
    for (int i = 0; i < batch.tape_length; ++i)
      forward(batch, span, batch.tape[i], outputs, values[i]);
  }

  // Fills the adjoints of register `result`. `cotangents` of the network's outputs must come
  // zeroed.
  void differentiate(const Batch& batch, TileSpan span, int result, V* cotangents) const {
    for (int i = 0; i < batch.tape_length; ++i) each([&](int v) { adjoints[i][v] = V{}; });
    for (V& seed : adjoints[result]) seed = splat(T(1));
    clear_spare_lanes<T>(span, adjoints[result]);
    // Another residual's registers are skipped, since an infinite slope there would give NaN here.
    for (int i = result; i >= 0; --i)
      if (!batch.result_count || !is_zero(adjoints[i]))
        reverse(batch.tape[i], values[i], adjoints[i], cotangents);
  }

  double sum(TileSpan span, int result) const {
    clear_spare_lanes<T>(span, values[result]);
    V total = {};
    for (const V& part : values[result]) total += part;
    return sum_lanes<T>(total);
  }

  // After `differentiate`: each point's derivative by each unknown.
  void store_unknown_jacobian(const Batch& batch, TileSpan span, int count, T* jacobian,
                              int64_t stride) const {
    for (int k = 0; k < count; ++k)
      __builtin_memset(jacobian + k * stride, 0, span.count * sizeof(T));
    for (int i = 0; count && i < batch.tape_length; ++i) {
      if (batch.tape[i].op != Op::kUnknown) continue;
      const T* given = reinterpret_cast<const T*>(adjoints[i]);
      for (int k = 0; k < span.count; ++k) jacobian[batch.tape[i].a * stride + k] += given[k];
    }
  }

  // After `differentiate`: each point's derivative by the terms of the curves that have a slot.
  void store_curve_jacobian(const Batch& batch, TileSpan span, const int* slots, int curve_count,
                            T* jacobian, int64_t stride) const {
    for (int curve = 0; curve < curve_count; ++curve) {
      if (slots[curve] < 0) continue;
      Register given = {}, row = {};
      for (int i = 0; i < batch.tape_length; ++i)
        if (batch.tape[i].op == Op::kCurve && batch.tape[i].a == curve)
          each([&](int v) { given[v] += adjoints[i][v]; });
      for (int k = 0; k < curve_terms; ++k) {
        if (batch.times) each([&](int v) { row[v] = given[v] * chebyshev[k][v]; });
        store_row<T>(row, span.count, jacobian + (slots[curve] * curve_terms + k) * stride);
      }
    }
  }

 private:
  template <class Body>
  static PINNPROJ_INLINE void each(Body body) {
    PINNPROJ_UNROLL
    for (int v = 0; v < kTile; ++v) body(v);
  }

  static bool is_zero(const V* row) {
    for (int i = 0; i < kTilePoints<T>; ++i)
      if (reinterpret_cast<const T*>(row)[i] != 0) return false;
    return true;
  }

  void tabulate_chebyshev(const Batch& batch, TileSpan span) const {
    Register time, previous, current;
    load_row<T>(batch.times, 0, span, time);
    each([&](int v) { previous[v] = time[v], current[v] = splat(T(1)); });
    for (int k = 0; k < curve_terms; ++k) {
      each([&](int v) {
        const V next = (time[v] + time[v]) * current[v] - previous[v];
        chebyshev[k][v] = previous[v] = current[v];
        current[v] = next;
      });
    }
  }

  PINNPROJ_INLINE void forward(const Batch& batch, TileSpan span, const Instruction& step,
                               const V* outputs, V* __restrict out) const {
    const bool reads_registers = step.op > Op::kConstant;
    const V *a = values[reads_registers ? step.a : 0], *b = values[step.b];
    T* const points = reinterpret_cast<T*>(out);
    const T *a_points = reinterpret_cast<const T*>(a), *b_points = reinterpret_cast<const T*>(b);
    switch (step.op) {
      case Op::kOutput: return each([&](int v) { out[v] = outputs[step.a * kTile + v]; });
      case Op::kColumn: return load_row<T>(batch.columns, step.a, span, out);
      case Op::kUnknown: return each([&](int v) { out[v] = splat(T(unknowns[step.a])); });
      case Op::kConstant: return each([&](int v) { out[v] = splat(T(step.constant)); });
      case Op::kAdd: return each([&](int v) { out[v] = a[v] + b[v]; });
      case Op::kSubtract: return each([&](int v) { out[v] = a[v] - b[v]; });
      case Op::kMultiply: return each([&](int v) { out[v] = a[v] * b[v]; });
      case Op::kDivide: return each([&](int v) { out[v] = a[v] / b[v]; });
      case Op::kAbs: return each([&](int v) { out[v] = a[v] < 0 ? -a[v] : a[v]; });
      case Op::kSign:
        return each([&](int v) {
          out[v] = a[v] < 0 ? splat(T(-1)) : a[v] > 0 ? splat(T(1)) : V{};
        });
      case Op::kMask: return each([&](int v) { out[v] = a[v] != 0 ? b[v] : V{}; });
      case Op::kSqrt:
        for (int i = 0; i < kTilePoints<T>; ++i) points[i] = T(__builtin_sqrt(a_points[i]));
        return;
      case Op::kCurve: {
        Register sum = {};
        for (int k = curve_terms - 1; k >= 0; --k)  // Small terms first.
          each([&](int v) { sum[v] += curves[step.a * curve_terms + k] * chebyshev[k][v]; });
        return each([&](int v) { out[v] = sum[v]; });
      }
      default:
        for (int i = 0; i < kTilePoints<T>; ++i)
          points[i] = T(apply_function(step.op, a_points[i], b_points[i]).value);
    }
  }

  PINNPROJ_INLINE void reverse(const Instruction& step, const V* out, const V* __restrict given,
                               V* cotangents) const {
    const int first = step.op > Op::kConstant ? step.a : 0;
    const V *a = values[first], *b = values[step.b];
    V *to_a = adjoints[first], *to_b = adjoints[step.b];
    switch (step.op) {
      case Op::kColumn:
      case Op::kUnknown:
      case Op::kConstant:
      case Op::kSign: return;
      case Op::kMask: return each([&](int v) { to_b[v] += a[v] != 0 ? given[v] : V{}; });
      case Op::kOutput: return each([&](int v) { cotangents[step.a * kTile + v] += given[v]; });
      case Op::kAdd: return each([&](int v) { to_a[v] += given[v], to_b[v] += given[v]; });
      case Op::kSubtract: return each([&](int v) { to_a[v] += given[v], to_b[v] -= given[v]; });
      case Op::kMultiply:
        return each([&](int v) { to_a[v] += given[v] * b[v], to_b[v] += given[v] * a[v]; });
      case Op::kDivide:
        return each([&](int v) {
          const V quotient = given[v] / b[v];
          to_a[v] += quotient, to_b[v] -= quotient * out[v];
        });
      case Op::kSqrt: return each([&](int v) { to_a[v] += given[v] / (out[v] + out[v]); });
      case Op::kAbs:
        return each([&](int v) { to_a[v] += a[v] < 0 ? -given[v] : a[v] > 0 ? given[v] : V{}; });
      case Op::kCurve:
        for (int k = 0; curve_gradients && k < curve_terms; ++k) {
          V sum = curve_gradients[step.a * curve_terms + k];
          each([&](int v) { sum += given[v] * chebyshev[k][v]; });
          curve_gradients[step.a * curve_terms + k] = sum;
        }
        return;
      default:
        for (int v = 0; v < kTile; ++v) {
          for (int lane = 0; lane < kLanes<T>; ++lane) {
            const ValueAndSlopes at = apply_function(step.op, a[v][lane], b[v][lane]);
            to_a[v][lane] += given[v][lane] * T(at.by_a);
            to_b[v][lane] += given[v][lane] * T(at.by_b);
          }
        }
    }
  }
};

}  // namespace
}  // namespace pinnproj
