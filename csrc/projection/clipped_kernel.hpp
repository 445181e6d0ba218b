// The passes of clipped.hpp. All arithmetic is in double, and a result is rounded once.
#pragma once

#include "common/simd.hpp"
#include "common/threads.hpp"
#include "projection/clipped.hpp"
#include "projection/rounding.hpp"

namespace pinnproj {
namespace {

// A fixed size, so that the thread count does not change the sums.
constexpr int64_t kClippedChunk = 1 << 15;

template <class T>
struct ClippedLanes {
  using V = Vec<double>;
  using Narrow = typename VectorOf<T, kLanes<double>>::type;
  static constexpr int kCount = kLanes<double>;

  // Spare lanes hold `fill`.
  template <class S>
  static PINNPROJ_INLINE V read(const S* source, int count, double fill = 0) {
    V wide = splat(fill);
    if (count < kCount) {
      for (int lane = 0; lane < count; ++lane) wide[lane] = source[lane];
    } else {
      PINNPROJ_UNROLL
      for (int lane = 0; lane < kCount; ++lane) wide[lane] = source[lane];
    }
    return wide;
  }

  static PINNPROJ_INLINE void write(T* out, int count, V values) {
    const Narrow narrow = __builtin_convertvector(values, Narrow);
    __builtin_memcpy(out, &narrow, count * sizeof(T));
  }
};

// `Varies` says whether any of the weight and the bounds differs from cell to cell.
template <class T, Pass P, bool Varies>
void run_clipped_chunk(const ClippedCall& call, int64_t row, int64_t begin, double* sums) {
  using Lanes = ClippedLanes<T>;
  using V = Vec<double>;
  const int64_t end = smaller(call.cells, begin + kClippedChunk), start = row * call.cells;
  const T* field = static_cast<const T*>(call.field) + start;
  const T* lower = static_cast<const T*>(call.lower.data) + row * call.lower.row_stride;
  const T* upper = static_cast<const T*>(call.upper.data) + row * call.upper.row_stride;
  const T* cotangent = static_cast<const T*>(call.cotangent);
  T* const out = static_cast<T*>(call.out);
  const RowMap map = call.maps[row];
  const V zero = {}, one_low = splat<double>(*lower), one_high = splat<double>(*upper);
  const double* weights =
      static_cast<const double*>(call.weight.data) + row * call.weight.row_stride;
  const V one_weight = splat(*weights);
  const bool low_varies = call.lower.varies, high_varies = call.upper.varies;
  const double* weight = call.weight.varies ? weights : nullptr;
  // Of the free cells, then of the clipped ones. A cotangent's sums take the first two.
  V zeroth = {}, first = {}, second = {}, clipped = {};
  // kWriteHalf has two carries, which take turns so that neither waits.
  Carry<V> carry = {splat(map.first_carry), zero, zero}, other_carry = carry;
  const HalfFormat<double> half(call.half);

  const auto step = [&](int64_t at, int count) __attribute__((always_inline)) {
    const bool is_short = count < Lanes::kCount;
    const V u = Lanes::read(field + at, count), near = u - map.centre;
    V w = Varies && weight ? Lanes::read(weight + at, count, -1) : one_weight;
    for (int lane = count; lane < Lanes::kCount; ++lane) w[lane] = -1;
    const V low = Varies && low_varies ? Lanes::read(lower + at, count) : one_low;
    const V high = Varies && high_varies ? Lanes::read(upper + at, count) : one_high;
    const auto counted = [&](V values, V otherwise) {
      return Varies || is_short ? (w < 0 ? otherwise : values) : values;
    };
    const V mapped = near * map.scale + map.offset;
    const V raised = mapped < low ? low : mapped, y = raised > high ? high : raised;
    const auto is_clipped = (mapped <= low) | (mapped >= high);  // NaN is free, and so spreads.
    const auto if_free = [&](V values) { return counted(is_clipped ? zero : values, zero); };
    if constexpr (P == Pass::kSums) {
      const V kept = if_free(near), weighted = w * kept;
      zeroth += if_free(w), first += weighted, second += weighted * kept;
      // An infinite value must spoil its row even where it is clipped.
      clipped += w * counted(is_clipped ? y + near * 0.0 : zero, zero);
    } else if constexpr (P == Pass::kWrite) {
      Lanes::write(out + start + at, count, counted(y, u));
    } else if constexpr (P == Pass::kWriteHalf) {
      const RoundingFrame<V> frame = {splat(map.intercept), splat(map.slope)};
      Carry<V> own = carry;
      Lanes::write(out + start + at, count, round_balanced(half, counted(y, u), w, frame, own));
      own.settle(frame.inverse_size);
      carry = other_carry, other_carry = own;
    } else if constexpr (P == Pass::kWeightGradient) {
      Lanes::write(out + start + at, count, counted(y * (map.intercept + map.slope * y), zero));
    } else {
      const V g = Lanes::read(cotangent + start + at, count);
      if constexpr (P == Pass::kCotangentSums) {
        zeroth += if_free(g), first += if_free(g * near);
      } else {
        const V by_field = map.scale * g + w * (map.slope * near + map.intercept);
        Lanes::write(out + start + at, count, counted(is_clipped ? zero : by_field, g));
      }
    }
  };
  int64_t at = begin;
  for (; at + Lanes::kCount <= end; at += Lanes::kCount) step(at, Lanes::kCount);
  if (at < end) step(at, int(end - at));
  const V totals[kSumsPerRow] = {zeroth, first, second, clipped};
  for (int k = 0; k < kSumsPerRow; ++k) sums[k] = sum_lanes<double>(totals[k]);
}

template <class T, Pass P>
void run_clipped_pass(const ClippedCall& call) {
  const int64_t chunks = (call.cells + kClippedChunk - 1) / kClippedChunk;
  const int64_t tasks = call.rows * chunks;
  double* parts = static_cast<double*>(scratch(tasks * kSumsPerRow * sizeof(double)));
  const double* weights = static_cast<const double*>(call.weight.data);
  const bool any_varies = call.weight.varies || call.lower.varies || call.upper.varies;
  const int threads = call.rows * call.cells < kClippedChunk ? 1 : call.threads;
  // Long runs keep the threads off each other's fresh pages.
  const int64_t grain = larger<int64_t>(1, tasks / (8 * threads));
#pragma omp parallel for schedule(dynamic, grain) num_threads(threads)
  for (int64_t task = 0; task < tasks; ++task) {
    const int64_t row = task / chunks, begin = task % chunks * kClippedChunk;
    if (call.maps[row].is_skipped) continue;
    const bool varies = any_varies || weights[row * call.weight.row_stride] < 0;
    (varies ? run_clipped_chunk<T, P, true>
            : run_clipped_chunk<T, P, false>)(call, row, begin, parts + task * kSumsPerRow);
  }
  if (P != Pass::kSums && P != Pass::kCotangentSums) return;
  for (int64_t task = 0; task < tasks; ++task) {
    const int64_t row = task / chunks;
    for (int k = 0; k < kSumsPerRow && !call.maps[row].is_skipped; ++k)
      static_cast<double*>(call.out)[row * kSumsPerRow + k] += parts[task * kSumsPerRow + k];
  }
}

template <class T>
void run_clipped_as(const ClippedCall& call) {
  switch (call.pass) {
    case Pass::kSums: return run_clipped_pass<T, Pass::kSums>(call);
    case Pass::kWrite: return run_clipped_pass<T, Pass::kWrite>(call);
    case Pass::kWriteHalf: return run_clipped_pass<T, Pass::kWriteHalf>(call);
    case Pass::kCotangentSums: return run_clipped_pass<T, Pass::kCotangentSums>(call);
    case Pass::kGradient: return run_clipped_pass<T, Pass::kGradient>(call);
    case Pass::kWeightGradient: return run_clipped_pass<T, Pass::kWeightGradient>(call);
  }
}

inline void run_clipped(const ClippedCall& call) {
  call.is_double ? run_clipped_as<double>(call) : run_clipped_as<float>(call);
}

}  // namespace
}  // namespace pinnproj
