// Writes a closed form's result in half precision, rounded as rounding.hpp says.
//
// Each element of a period carries its own errors down a chunk, so a vector's lanes never wait on
// each other. The arithmetic is in T: a half needs no more, and float takes half the instructions.
#pragma once

#include "projection/rounding.hpp"
#include "projection/rows.hpp"
#include "projection/strips.hpp"

namespace pinnproj {
namespace {

// For values that bfloat16 holds already, which need no rounding.
template <class T>
__attribute__((noinline)) void keep_upper_halves(const T* __restrict values, int count,
                                                 uint16_t* __restrict out) {
  for (int i = 0; i < count; ++i) out[i] = bit_cast<uint32_t>(float(values[i])) >> 16;
}

template <class T>
class HalfWriter {
 public:
  HalfWriter(const ProjectionCall& call, const Group& group)
      : call_(call), group_(group), format_(call.out.storage) {}

  // Prepares one row for the chunk that starts at `begin`. `typical` is as in `rounding_frame`.
  //
  // The carries start up to half a step off, by amounts that depend on the field. With a start of
  // zero, a rollout that keeps adding a small shift would give it to the same few cells each time.
  void start_row(int lane, int64_t row, int64_t begin, const Moments& moments, double typical) {
    const RowState& state = call_.states[row];
    const double square = call_.has_quadratic ? call_.quadratic[row] / state.volume : 0;
    const RoundingFrame<double> frame = rounding_frame(call_.has_linear, square, typical);
    const double level = call_.scales ? state.scale * state.spread : state.target_mean;
    const double step = call_.out.storage == Storage::kBfloat16 ? 0x1p-7 : 0x1p-10;
    const T reach = is_moderate(level) ? T(0x1p-32 * step * level) : 0;
    const uint32_t seed = (bit_cast<uint64_t>(moments.squares) + begin) * 0x9e3779b97f4a7c15 >> 32;
    const T per_weight = T(call_.weight.data ? double(call_.cells) / moments.weight : 1);
    // The map is taken from its root, so that a result near zero keeps a small relative error.
    const double beyond = -offset_of(state) / state.scale, root = state.centre + beyond;
    const T high = T(root), low = T((state.centre - high) + beyond);
    has_roots_ &= is_moderate(root) && is_moderate(state.scale) && is_moderate(1 / state.scale);
    for (int i = lane; i < group_.period; i += group_.pitch) {
      linear_[i] = T(int32_t(seed + 0x9e3779b9u * i)) * reach;
      quadratic_[i] = 0;
      centre_[i] = T(frame.centre), inverse_size_[i] = T(frame.inverse_size);
      per_weight_[i] = per_weight;
      root_high_[i] = high, root_low_[i] = low, slope_[i] = T(state.scale);
    }
  }

  // False if T cannot hold some row's map. `write` must then be given the projected values.
  bool applies_the_maps() const { return has_roots_; }

  // `w` may be null, and is negative for a cell that is left out. `buffer` may be `u`.
  template <class S>
  void write(const Block& block, const S* u, const T* w, T* buffer) {
    for (int i = 0; !has_roots_ && i < group_.period; ++i)
      root_high_[i] = root_low_[i] = 0, slope_[i] = 1;
    const bool is_brain = call_.out.storage == Storage::kBfloat16;
    if (w)
      is_brain ? round<true, false>(block, u, w, buffer) : round<true, true>(block, u, w, buffer);
    else
      is_brain ? round<false, false>(block, u, w, buffer) : round<false, true>(block, u, w, buffer);
    if (sizeof(T) == 8 || !is_brain || call_.mask.data || !block.is_dense(call_.out))
      return copy_out(call_.out, block, buffer);
    uint16_t* out = static_cast<uint16_t*>(call_.out.data) + group_.start(call_.out);
    keep_upper_halves(buffer, block.cells * group_.pitch, out + block.first_cell * group_.pitch);
  }

 private:
  using V = Vec<T>;

  template <class S>
  static PINNPROJ_INLINE V read(const S* source) {
    if constexpr (sizeof(T) == 8)
      return load(source);
    else
      return load_floats<kLanes<T>>(source);
  }

  static bool is_moderate(double value) { return __builtin_fabs(value) < 1e30; }

  template <bool Weighted, bool Lifts, class S>
  __attribute__((noinline)) void round(const Block& block, const S* u, const T* w, T* out) {
    constexpr int kVectors = kStrip / kLanes<T>;
    const int period = group_.period, length = block.length;
    const HalfFormat<T> format = format_;
    for (int strip = 0; strip < period; strip += kStrip) {
      Carry<V> carry[kVectors];
      RoundingFrame<V> frame[kVectors];
      V root[kVectors], slope[kVectors], rest[kVectors];
      PINNPROJ_UNROLL
      for (int v = 0, j = strip; v < kVectors; ++v, j += kLanes<T>) {
        carry[v] = {load(linear_ + j), load(quadratic_ + j), V{}};
        frame[v] = {load(centre_ + j), load(inverse_size_ + j)};
        root[v] = load(root_high_ + j), slope[v] = load(slope_ + j);
        rest[v] = load(root_low_ + j) * slope[v];
      }
      for (int first = strip; first < length; first += period) {
        prefetch_strip(first, u);
        PINNPROJ_UNROLL
        for (int v = 0, j = 0; v < kVectors; ++v, j += kLanes<T>) {
          const V given = read(u + first + j);
          V y = (given - root[v]) * slope[v] - rest[v], weight = {};
          if (Weighted) {
            weight = load(w + first + j);
            y = weight == T(kLeftOut) ? given : y;
            weight *= load(per_weight_ + strip + j);
          }
          store(out + first + j,
                round_balanced<Lifts, Weighted>(format, y, weight, frame[v], carry[v]));
        }
      }
      PINNPROJ_UNROLL
      for (int v = 0, j = strip; v < kVectors; ++v, j += kLanes<T>) {
        carry[v].settle(frame[v].inverse_size);
        store(linear_ + j, carry[v].linear);
        store(quadratic_ + j, carry[v].quadratic);
      }
    }
  }

  const ProjectionCall& call_;
  const Group& group_;
  const HalfFormat<T> format_;
  bool has_roots_ = true;
  alignas(64) T linear_[kMaxPeriod], quadratic_[kMaxPeriod], centre_[kMaxPeriod],
      inverse_size_[kMaxPeriod], root_high_[kMaxPeriod], root_low_[kMaxPeriod], slope_[kMaxPeriod],
      per_weight_[kMaxPeriod];  // The last brings the weights near one, so that T holds products.
};

}  // namespace
}  // namespace pinnproj
