// Rounding a result to half precision so that the errors in its integrals cancel.
//
// Rounding to nearest loses any shift below half a step. Here each cell goes to one of its two
// neighbours in the half format: the one that leaves the smaller error in the sums of w y and w y^2
// so far. A value that the format holds never moves, so zeros and bounds stay exact.
#pragma once

#include "common/half.hpp"
#include "projection/call.hpp"

namespace pinnproj {
namespace {

inline bool is_half(Storage storage) {
  return storage == Storage::kFloat16 || storage == Storage::kBfloat16;
}

// A half format, as seen from values of type T.
template <class T>
struct HalfFormat {
  int dropped_bits;
  T least_normal, largest;

  explicit HalfFormat(Storage storage) {
    const bool is_brain = storage == Storage::kBfloat16;
    dropped_bits = FloatFormat<T>::kMantissaBits - (is_brain ? 7 : 10);
    least_normal = is_brain ? 0x1p-126 : 0x1p-14;
    largest = is_brain ? 0x1.fep127 : 65504;
  }
};

// The quadratic error is carried as that of w (y - centre)^2 / 2, times `inverse_size`. With a
// centre among the values that have the largest steps, the two errors hardly depend on each other,
// and so both die away quickly. An `inverse_size` of zero leaves the quadratic error out.
template <class V>
struct RoundingFrame {
  V centre, inverse_size;
};

// With both targets, `typical` is the mean of y weighted by |y|.
inline RoundingFrame<double> rounding_frame(bool has_linear, double mean_square, double typical) {
  const double root = __builtin_sqrt(mean_square);
  if (!(root > 0x1p-100 && root < 0x1p127)) return {0, 0};
  if (!has_linear) return {0, 16 / root};  // The linear error then hardly counts.
  if (!(__builtin_fabs(typical) < 0x1p127)) typical = 0;
  return {typical, 2 / larger(__builtin_fabs(typical), root)};
}

// The errors so far. The cells' own squared errors wait in `squares` until `settle` adds them to
// the quadratic error, so that the next cell does not depend on them.
template <class V>
struct Carry {
  V linear, quadratic, squares;

  PINNPROJ_INLINE void settle(V inverse_size) {
    quadratic += squares * (inverse_size / 2);
    squares = V{};
  }
};

// V is a vector of T. A cell that does not count, or is out of range, comes back as it is. `Lifts`
// can be false for bfloat16, whose subnormals no sum will miss. Without `Weighted`, w is one.
template <bool Lifts = true, bool Weighted = true, class T, class V>
PINNPROJ_INLINE V round_balanced(const HalfFormat<T>& format, V y, V w, RoundingFrame<V> frame,
                                 Carry<V>& carry) {
  using Bits = decltype(y < y);
  const V zero = {};
  const Bits sign = (Bits)y & (Bits)-zero;
  const V size = (V)((Bits)y ^ sign);
  const V judged = Weighted ? (w > 0 ? size : T(2) * format.largest - zero) : size;
  const auto if_rounded = [&](V value) { return judged <= format.largest ? value : zero; };
  // Subnormal values are lifted into the lowest binade, whose step they share.
  const V lift = (V)((Bits)(format.least_normal - zero) | sign);
  const V lifted = Lifts ? (size < format.least_normal ? y + lift : y) : y;
  const Bits dropped = ((Bits{} + 1) << format.dropped_bits) - 1;
  const V inward = if_rounded((V)((Bits)lifted & ~dropped) - lifted);
  const V outward = if_rounded((V)(((Bits)lifted + dropped) & ~dropped) - lifted);
  const V relative = if_rounded(y * frame.inverse_size - frame.centre * frame.inverse_size);
  const V down = smaller(inward, outward), up = larger(inward, outward);
  // Going up leaves the smaller squared errors if the errors so far pull less than this. The cell's
  // own quadratic error counts half, which holds that error tighter on fields with long tails.
  const V middle = Weighted ? (inward + outward) * w : inward + outward;
  const V threshold = middle * (relative * (T(-0.25) * relative) - T(0.5));
  const V error = carry.linear + carry.quadratic * relative < threshold ? up : down;
  const V weighted = Weighted ? error * w : error;
  carry.linear += weighted;
  carry.quadratic += weighted * relative;
  carry.squares += weighted * error;
  return y + error;
}

}  // namespace
}  // namespace pinnproj
