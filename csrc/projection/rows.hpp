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

// What is within rounding of zero is zero, however the compiler has fused the arithmetic.
inline double target_variance(const ProjectionCall& call, int64_t row, double volume) {
  const double square = call.quadratic[row / call.parts] / volume;
  double variance = square;
  for (int part = 0; call.has_linear && part < call.parts; ++part)
    variance -= call.linear[row + part] / volume * (call.linear[row + part] / volume);
  return __builtin_fabs(variance) < 0x1p-49 * square ? 0 : variance;
}

// NaN targets pass, and spoil their own row.
inline bool is_feasible(const ProjectionCall& call, int64_t row, double weight, bool has_one_cell) {
  const double volume = weight * call.unit_weight;
  if (!(volume > 0 && volume < __builtin_inf())) return false;
  if (!call.has_quadratic) return true;
  const double square = call.quadratic[row / call.parts] / volume;
  const double variance = target_variance(call, row, volume), slack = call.tolerance * square;
  return !(square < 0 || variance < -slack ||
           (call.has_linear && has_one_cell && variance > slack));
}

// False if the row adds up to zero, and its target does not.
inline bool set_scaling_state(const ProjectionCall& call, int64_t row, const Moments& moments) {
  const double volume = moments.weight * call.unit_weight, mean = moments.mean;
  const double scale = mean == 0 ? 1 + call.linear[row] : call.linear[row] / volume / mean;
  call.states[row] = {0, scale + 0 * mean, 0, mean, volume, 0};
  return mean != 0 || !(__builtin_fabs(call.linear[row]) > 0);
}

// Fills the states of the `call.parts` rows from `row` on, and says whether their targets can be
// met. `measure_ramp` gives the moments of the cells' numbers, which only a constant row needs.
template <class MeasureRamp>
bool set_states(const ProjectionCall& call, int64_t row, const Moments* moments,
                MeasureRamp measure_ramp) {
  const double weight = moments[0].weight, volume = weight * call.unit_weight;
  if (!is_feasible(call, row, weight, false)) return false;
  if (call.scales) return set_scaling_state(call, row, moments[0]);
  RowState* states = call.states + row;
  double variance = 0, mean_square = 0;
  for (int part = 0; part < call.parts; ++part) {
    variance += moments[part].squares / weight;
    mean_square += moments[part].mean * moments[part].mean;
    const double mean = call.has_linear ? moments[part].mean : 0;
    states[part] = {mean, 1, call.has_linear ? call.linear[row + part] / volume : 0, 1, volume, 0};
  }
  if (!call.has_quadratic) return true;

  const double wanted = target_variance(call, row, volume);
  const double deviation = __builtin_sqrt(wanted < 0 ? 0 : wanted);
  double spread = call.has_linear ? variance : variance + mean_square;
  const bool overflows = !(variance + mean_square < __builtin_inf());
  // A row of zero variance has no nearest point, so it falls back to a ramp or a constant.
  const bool is_constant = !overflows && spread <= (call.has_linear ? 0x1p-102 * mean_square : 0);
  const bool needs_ramp = is_constant && call.has_linear && deviation > 0;
  const Moments ramp = needs_ramp ? measure_ramp() : Moments{};
  const bool is_ramp = ramp.squares > 0;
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
  return !needs_ramp || is_ramp || is_feasible(call, row, weight, true);
}

// The field's gradient is gain * g + w * ((u - centre) * slope + offset).
struct RowGradient {
  double gain, slope, offset;
};

// `total` is the row's sum of g, and `along` the sum of g (u - centre) over all its parts.
inline RowGradient pull_back_row(const ProjectionCall& call, int64_t row, double total,
                                 double along) {
  const RowState& state = call.states[row];
  if (call.scales) {
    const double by_target = state.spread == 0 ? 0 : along / (state.spread * state.volume);
    call.linear[row] = by_target, call.quadratic[row] = 0;
    return {state.scale, 0, -state.scale * by_target * call.unit_weight};
  }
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
