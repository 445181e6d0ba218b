// From a row's sums to its coefficients, as in ops/closed_form/_formula.py.
#pragma once

#include "common/simd.hpp"
#include "projection/call.hpp"

namespace pinnproj {
namespace {

// Their weights are not yet multiplied by `unit_weight`.
struct Moments {
  double weight, mean, squares;  // `squares` is the weighted sum of (u - mean)^2.
  double remainder;              // What rounding took from the mean.

  // Knuth's two-sum, which loses nothing.
  void move_mean(double by) {
    const double moved = mean + by, part = moved - mean;
    remainder = (mean - (moved - part)) + (by - part);
    mean = moved;
  }

  // Chan, Golub and LeVeque's update, which does not cancel.
  void merge(const Moments& other) {
    if (other.weight == 0 && other.squares == 0) return;
    const Moments lighter = other.weight > weight ? *this : other;
    if (other.weight > weight) *this = other;
    const double gap = (lighter.mean - mean) + (lighter.remainder - remainder);
    const double fraction = lighter.weight / (weight + lighter.weight);
    squares += lighter.squares + gap * weight * fraction * gap;
    move_mean(remainder + gap * fraction);
    weight += lighter.weight;
  }
};

// The constant term of a row's map, in y = (u - centre) * scale + offset.
inline double offset_of(const RowState& state) {
  return state.target_mean - state.remainder * state.scale;
}

// A target, or NaN if it is infinite. Such a target passes every check, and spoils its own row.
inline double finite(double target) { return target + 0 * target; }

// What is within rounding of zero is zero, however the compiler has fused the arithmetic.
inline double target_variance(const ProjectionCall& call, int64_t row, double volume) {
  const double square = finite(call.quadratic[row / call.parts]) / volume;
  double variance = square;
  for (int part = 0; call.has_linear && part < call.parts; ++part)
    variance -= finite(call.linear[row + part]) / volume * (call.linear[row + part] / volume);
  return __builtin_fabs(variance) < 0x1p-49 * square ? 0 : variance;
}

// Whether each of a row's targets is zero or not finite, as those of a row with no volume must be.
inline bool asks_nothing(const ProjectionCall& call, int64_t row) {
  double size = call.has_quadratic
                    ? larger(__builtin_fabs(finite(call.quadratic[row / call.parts])), 0.0)
                    : 0;
  for (int part = 0; call.has_linear && part < call.parts; ++part)
    size = larger(__builtin_fabs(finite(call.linear[row + part])), size);
  return size == 0;
}

inline bool is_feasible(const ProjectionCall& call, int64_t row, double weight, bool has_one_cell) {
  const double volume = weight * call.unit_weight;
  if (volume == 0) return asks_nothing(call, row);
  if (!(volume > 0 && volume < __builtin_inf())) return false;
  if (!call.has_quadratic) return true;
  const double square = finite(call.quadratic[row / call.parts]) / volume;
  const double variance = target_variance(call, row, volume), slack = call.tolerance * square;
  return !(square < 0 || variance < -slack ||
           (call.has_linear && has_one_cell && variance > slack));
}

// False if the row adds up to zero, and its target does not.
inline bool set_scaling_state(const ProjectionCall& call, int64_t row, const Moments& moments) {
  const double volume = moments.weight * call.unit_weight, mean = moments.mean;
  const double target = finite(call.linear[row]);
  const double scale = mean == 0 ? 1 + target : target / volume / mean;
  call.states[row] = {0, scale + 0 * mean, 0, mean, volume, 0, 0};
  return mean != 0 || !(__builtin_fabs(target) > 0);
}

// Fills the states of the `call.parts` rows from `row` on, and says whether their targets can be
// met. `measure_ramp` gives the moments of the cells' numbers, which only a constant row needs.
template <class MeasureRamp>
bool set_states(const ProjectionCall& call, int64_t row, const Moments* moments,
                MeasureRamp measure_ramp) {
  const double weight = moments[0].weight, volume = weight * call.unit_weight;
  if (!is_feasible(call, row, weight, false)) return false;
  RowState* states = call.states + row;
  if (volume == 0) {
    for (int part = 0; part < call.parts; ++part) states[part] = {0, 1, 0, 1, 0, 0, 0};
    return true;
  }
  if (call.scales) return set_scaling_state(call, row, moments[0]);
  double variance = 0, mean_square = 0;
  for (int part = 0; part < call.parts; ++part) {
    variance += moments[part].squares / weight;
    mean_square += moments[part].mean * moments[part].mean;
    const Moments own = call.has_linear ? moments[part] : Moments{};
    const double target_mean = call.has_linear ? call.linear[row + part] / volume : 0;
    states[part] = {own.mean, 1, target_mean, 1, volume, 0, own.remainder};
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
    for (int part = 0; part < call.parts; ++part)
      states[part].centre = part ? 0 : ramp.mean, states[part].remainder = 0;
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
  double unused;  // The gradient takes the place of the row's Moments, so it has their size.
};

// `total` is the row's sum of g, and `along` that of g (u - centre - remainder) over all its parts.
inline RowGradient pull_back_row(const ProjectionCall& call, int64_t row, double total,
                                 double along) {
  const RowState& state = call.states[row];
  if (state.volume == 0) {
    call.linear[row] = call.quadratic[row / call.parts] = 0;
    return {1, 0, 0};
  }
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
  const double slope = per_weight * (along / state.spread);
  return {gain, slope, call.has_linear ? per_weight * total - slope * state.remainder : 0};
}

}  // namespace
}  // namespace pinnproj
