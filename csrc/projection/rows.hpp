// From a row's sums to its coefficients, as in ops/closed_form/_formula.py.
#pragma once

#include "common/simd.hpp"
#include "projection/call.hpp"

namespace pinnproj {
namespace {

// Their weights are not yet multiplied by `unit_weight`.
struct Moments {
  double weight, mean, squares;  // `squares` is the weighted sum of (u - mean)^2.

  // Chan, Golub and LeVeque's update, which does not cancel.
  void merge(const Moments& other) {
    if (other.weight == 0 && other.squares == 0) return;
    const double gap = other.mean - mean, fraction = other.weight / (weight + other.weight);
    squares += other.squares + gap * weight * fraction * gap;
    mean += gap * fraction;
    weight += other.weight;
  }
};

inline double target_variance(const ProjectionCall& call, int64_t row, double volume) {
  double variance = call.quadratic[row / call.parts] / volume;
  for (int part = 0; call.has_linear && part < call.parts; ++part)
    variance -= call.linear[row + part] / volume * (call.linear[row + part] / volume);
  return variance;
}

// `ramp` holds the moments of the cells' numbers. NaN targets pass, and spoil their own row.
inline bool is_feasible(const ProjectionCall& call, const Moments& ramp) {
  const double volume = ramp.weight * call.unit_weight;
  if (!(volume > 0 && volume < __builtin_inf())) return false;
  for (int64_t row = 0; call.has_quadratic && row < call.outer * call.lanes; row += call.parts) {
    const double square = call.quadratic[row / call.parts] / volume;
    const double variance = target_variance(call, row, volume), slack = call.tolerance * square;
    const bool single_cell = call.has_linear && ramp.squares == 0;
    if (square < 0 || variance < -slack || (single_cell && variance > slack)) return false;
  }
  return true;
}

// Fills the states of the `call.parts` rows from `row` on.
inline void set_states(const ProjectionCall& call, int64_t row, const Moments* moments,
                       const Moments& ramp) {
  const double volume = ramp.weight * call.unit_weight;
  RowState* states = call.states + row;
  double variance = 0, mean_square = 0;
  for (int part = 0; part < call.parts; ++part) {
    variance += moments[part].squares / ramp.weight;
    mean_square += moments[part].mean * moments[part].mean;
    const double mean = call.has_linear ? moments[part].mean : 0;
    states[part] = {mean, 1, call.has_linear ? call.linear[row + part] / volume : 0, 1, volume, 0};
  }
  if (!call.has_quadratic) return;

  const double wanted = target_variance(call, row, volume);
  const double deviation = __builtin_sqrt(wanted < 0 ? 0 : wanted);
  double spread = call.has_linear ? variance : variance + mean_square;
  const bool overflows = !(variance + mean_square < __builtin_inf());
  // A row of zero variance has no nearest point, so it falls back to a ramp or a constant.
  const bool is_constant = !overflows && spread <= (call.has_linear ? 0x1p-102 * mean_square : 0);
  const bool is_ramp = is_constant && call.has_linear && deviation > 0 && ramp.squares > 0;
  double scale = overflows ? __builtin_nan("") : deviation / __builtin_sqrt(spread);
  if (is_ramp) {
    spread = ramp.squares / ramp.weight;
    scale = deviation / __builtin_sqrt(spread);
    for (int part = 0; part < call.parts; ++part) states[part].centre = part ? 0 : ramp.mean;
  } else if (is_constant && !call.has_linear && deviation > 0) {
    spread = wanted, scale = 1, states[0].centre = -deviation;
  } else if (is_constant) {
    spread = 1, scale = 0 * deviation;
  }
  for (int part = 0; part < call.parts; ++part)
    states[part].scale = scale, states[part].spread = spread, states[part].is_ramp = is_ramp;
}

// The field's gradient is gain * g + w * ((u - centre) * slope + offset).
struct RowGradient {
  double gain, slope, offset;
};

// `total` is the row's sum of g, and `along` the sum of g (u - centre) over all its parts.
inline RowGradient pull_back_row(const ProjectionCall& call, int64_t row, double total,
                                 double along) {
  const RowState& state = call.states[row];
  if (!call.has_quadratic) along = 0;
  // The scale has no derivative where the target variance is zero; zero keeps training finite.
  const double by_variance = state.scale == 0 ? 0 : along / (2 * state.scale * state.spread);
  call.linear[row] = (total - 2 * state.target_mean * by_variance) / state.volume;
  call.quadratic[row / call.parts] = by_variance / state.volume;
  // A fallback row is differentiated as if it had come in at its final size.
  const double gain = state.is_ramp ? 1 : state.scale;
  const double per_weight = -gain * call.unit_weight / state.volume;
  return {gain, per_weight * (along / state.spread), call.has_linear ? per_weight * total : 0};
}

}  // namespace
}  // namespace pinnproj
