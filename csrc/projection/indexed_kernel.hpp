// The passes of clipped.hpp for rows that an index cuts into segments, in any order.
//
// A long run of equal indices keeps its map and its sums in registers. Scattered cells look theirs
// up one by one.
#pragma once

#include "common/simd.hpp"
#include "common/threads.hpp"
#include "projection/clipped.hpp"
#include "projection/rounding.hpp"
#include "projection/strips.hpp"

namespace pinnproj {
namespace {

constexpr int64_t kLeastIndexedPart = 1 << 15;  // Elements.
// Each part of the cells has sums of its own, so the thread count does not change the result.
constexpr int64_t kMostIndexedParts = 16;
constexpr int kIndexedBlock = 256, kLeastRun = 16;

// Rounds as rounding.hpp says, with the errors so far in the first two sums.
template <class V>
PINNPROJ_INLINE V round_carrying(const HalfFormat<double>& half, V y, V w, RoundingFrame<V> frame,
                                 V* sums) {
  Carry<V> carry = {sums[0], sums[1], V{}};
  const V rounded = round_balanced(half, y, w, frame, carry);
  carry.settle(frame.inverse_size);
  sums[0] = carry.linear, sums[1] = carry.quadratic;
  return rounded;
}

// One cell goes in a vector too, where a compiler makes no branches for it to mispredict.
PINNPROJ_INLINE double round_carrying(const HalfFormat<double>& half, double y, double w,
                                      RoundingFrame<double> frame, double* sums) {
  using Pair = VectorOf<double, 2>::type;
  Pair own[] = {Pair{sums[0]}, Pair{sums[1]}};
  const Pair rounded = round_carrying<Pair>(half, Pair{y}, Pair{w},
                                            {Pair{frame.centre}, Pair{frame.inverse_size}}, own);
  sums[0] = own[0][0], sums[1] = own[1][0];
  return rounded[0];
}

// V is a double or a vector of them. `Plain` says that nothing is clipped.
template <Pass P, bool Plain, class V, class Map>
PINNPROJ_INLINE V indexed_step(const Map& map, V u, V g, V w, V low, V high,
                               const HalfFormat<double>& half, V* sums) {
  const V zero = {}, near = u - map.centre, mapped = near * map.scale + map.offset;
  const V raised = mapped < low ? low : mapped,
          y = Plain ? mapped : (raised > high ? high : raised);
  const auto is_clipped = (mapped <= low) | (mapped >= high);
  const auto unless_clipped = [&](V values) {
    return Plain ? values : (is_clipped ? zero : values);
  };
  const auto if_free = [&](V values) { return w < 0 ? zero : unless_clipped(values); };
  if constexpr (P == Pass::kSums) {
    const V kept = if_free(near), weighted = w * kept;
    sums[0] += if_free(w), sums[1] += weighted, sums[2] += weighted * kept;
    if constexpr (!Plain) sums[3] += w < 0 ? zero : (is_clipped ? w * (y + near * 0.0) : zero);
  } else if constexpr (P == Pass::kCotangentSums) {
    sums[0] += if_free(g), sums[1] += if_free(g * near);
  } else if constexpr (P == Pass::kWrite) {
    return w < 0 ? u : y;
  } else if constexpr (P == Pass::kWriteHalf) {
    const RoundingFrame<V> frame = {map.intercept - zero, map.slope - zero};
    return round_carrying(half, w < 0 ? u : y, w, frame, sums);
  } else if constexpr (P == Pass::kGradient) {
    return w < 0 ? g : unless_clipped(map.scale * g + w * (map.slope * near + map.intercept));
  } else {
    return w < 0 ? zero : y * (map.intercept + map.slope * y);
  }
  return zero;
}

template <class T, Pass P, bool Plain>
class IndexedPass {
  static constexpr int kCount = kLanes<double>;
  static constexpr bool kReduces = P == Pass::kSums || P == Pass::kCotangentSums;
  static constexpr bool kCarries = P == Pass::kWriteHalf, kHasSums = kReduces || kCarries;
  static constexpr bool kHasCotangent = P == Pass::kCotangentSums || P == Pass::kGradient;

 public:
  static bool run(const ClippedCall& call) {
    const int64_t elements = call.rows * call.cells, size = call.segments * call.rows * kSumsPerRow;
    // Many small segments get few parts, so that their sums stay smaller than the field.
    const int64_t most = kHasSums ? larger<int64_t>(2, elements / (8 * size)) : kMostIndexedParts;
    const int64_t parts =
        larger<int64_t>(1, smaller(smaller(most, kMostIndexedParts), elements / kLeastIndexedPart));
    const int64_t count = call.segments * call.rows;
    const int64_t plane = takes_channels(call) && 64 * count <= elements ? count : 0;
    const int64_t apart = kHasSums ? size + kSumsPerRow * plane : 0;
    double* all =
        static_cast<double*>(scratch((parts * apart + kMapTerms * plane + 1) * sizeof(double)));
    double* maps = all + parts * apart;
    for (int64_t i = 0; i < plane; ++i) {
      const RowMap& one = call.maps[i];
      const double terms[] = {one.centre, one.scale, one.offset, one.slope, one.intercept};
      for (int k = 0; k < kMapTerms; ++k) maps[k * plane + i] = terms[k];
    }
    bool is_in_range = true;
#pragma omp parallel for schedule(dynamic) num_threads(parts > 1 ? call.threads : 1)
    for (int64_t part = 0; part < parts; ++part) {
      double* sums = all + part * apart;
      if (kHasSums) __builtin_memset(sums, 0, apart * sizeof(double));
      const Planes planes = {maps, kHasSums ? sums + size : sums, plane};
      for (int64_t i = 0; kCarries && i < count; ++i)
        sums[i * kSumsPerRow] = call.maps[i].first_carry;
      const int64_t end = call.cells * (part + 1) / parts;
      for (int64_t at = call.cells * part / parts; at < end; at += kIndexedBlock)
        if (!run_block(call, at, smaller(end, at + kIndexedBlock), sums, planes))
          __atomic_store_n(&is_in_range, false, __ATOMIC_RELAXED);
      for (int64_t i = 0; kReduces && i < plane; ++i)
        for (int k = 0; k < kSumsPerRow; ++k)
          sums[i * kSumsPerRow + k] += planes.sums[k * plane + i];
    }
    for (int64_t part = 0; kReduces && part < parts; ++part)
      for (int64_t i = 0; i < size; ++i) static_cast<double*>(call.out)[i] += all[part * apart + i];
    return is_in_range;
  }

 private:
  static constexpr int kMapTerms = 5;

  struct MapVectors {
    Wide centre, scale, offset, slope, intercept;
  };

  // Each term of the maps, and each sum, for all rows in a plane of its own. A vector then loads
  // those of neighbouring channels at once. With many small segments there are none: `size` is 0.
  struct Planes {
    const double* maps;
    double* sums;
    int64_t size;
  };

  // Whether the field is nodes x channels, so that a vector can take one node's channels.
  static bool takes_channels(const ClippedCall& call) {
    return Plain && call.row_stride == 1 && !call.weight.row_stride && call.rows >= kCount;
  }

  // One of the field's rows. A step of zero repeats a value.
  struct Row {
    const T *field, *cotangent, *lower, *upper;
    const double* weight;
    T* out;
    int64_t step, lower_step, upper_step, weight_step;
    HalfFormat<double> half;

    PINNPROJ_INLINE Row(const ClippedCall& call, int64_t row)
        : field(static_cast<const T*>(call.field) + row * call.row_stride),
          cotangent(static_cast<const T*>(call.cotangent) + row * call.row_stride),
          lower(static_cast<const T*>(call.lower.data) + row * call.lower.row_stride),
          upper(static_cast<const T*>(call.upper.data) + row * call.upper.row_stride),
          weight(static_cast<const double*>(call.weight.data) + row * call.weight.row_stride),
          out(static_cast<T*>(call.out) + (kReduces ? 0 : row * call.row_stride)),
          step(call.cell_stride),
          lower_step(call.lower.varies),
          upper_step(call.upper.varies),
          weight_step(call.weight.varies),
          half(call.half) {}

    PINNPROJ_INLINE void run_cell(const RowMap& map, int64_t at, double* sums) const {
      const double result = indexed_step<P, Plain, double>(
          map, field[at * step], kHasCotangent ? cotangent[at * step] : 0, weight[at * weight_step],
          Plain ? 0 : lower[at * lower_step], Plain ? 0 : upper[at * upper_step], half, sums);
      if constexpr (!kReduces) out[at * step] = T(result);
    }

    // For this row and the next ones, which are its neighbours in memory.
    PINNPROJ_INLINE void run_channels(const MapVectors& map, int64_t at, Wide* totals) const {
      const Wide u = widen(field + at * step), w = splat(weight[at * weight_step]);
      const Wide g = kHasCotangent ? widen(cotangent + at * step) : Wide{};
      const Wide result = indexed_step<P, true, Wide>(map, u, g, w, Wide{}, Wide{}, half, totals);
      if constexpr (!kReduces) put<false>(out + at * step, result);
    }

    template <bool Dense>
    PINNPROJ_INLINE void run_cells(const RowMap map, int64_t at, int64_t end, double* sums) const {
      const int64_t stride = Dense ? 1 : step;
      const auto read = [&at](const auto* values, int64_t apart) {
        Wide wide;
        PINNPROJ_UNROLL
        for (int lane = 0; lane < kCount; ++lane) wide[lane] = values[(at + lane) * apart];
        return wide;
      };
      Wide totals[kSumsPerRow] = {};
      for (int k = 0; kCarries && k < 2; ++k) totals[k] = splat(sums[k] / kCount), sums[k] = 0;
      for (; at + kCount <= end; at += kCount) {
        const Wide result = indexed_step<P, Plain, Wide>(
            map, read(field, stride), kHasCotangent ? read(cotangent, stride) : Wide{},
            weight_step ? load(weight + at) : splat(*weight),
            Plain ? Wide{} : read(lower, lower_step), Plain ? Wide{} : read(upper, upper_step),
            half, totals);
        PINNPROJ_UNROLL
        for (int lane = 0; !kReduces && lane < kCount; ++lane)
          out[(at + lane) * stride] = T(result[lane]);
      }
      for (int k = 0; kHasSums && k < kSumsPerRow; ++k) sums[k] += sum_lanes<double>(totals[k]);
      for (; at < end; ++at) run_cell(map, at, sums);
    }
  };

  // A run of one segment's nodes, in the channels from `first` on.
  static void run_across(const ClippedCall& call, int64_t first, int64_t at, int64_t end,
                         double* sums) {
    const int64_t own = call.index[at] * call.rows + first;
    MapVectors map = {};
    for (int lane = 0; lane < kCount; ++lane) {
      const RowMap& one = call.maps[own + lane];
      map.centre[lane] = one.centre, map.scale[lane] = one.scale, map.offset[lane] = one.offset;
      map.slope[lane] = one.slope, map.intercept[lane] = one.intercept;
    }
    const Row row(call, first);
    Wide totals[kSumsPerRow] = {};
    for (int lane = 0; kCarries && lane < kCount; ++lane) {
      double* carried = sums + (own + lane) * kSumsPerRow;
      for (int k = 0; k < 2; ++k) totals[k][lane] = carried[k], carried[k] = 0;
    }
    for (; at < end; ++at) row.run_channels(map, at, totals);
    for (int lane = 0; kHasSums && lane < kCount; ++lane)
      for (int k = 0; k < kSumsPerRow; ++k) sums[(own + lane) * kSumsPerRow + k] += totals[k][lane];
  }

  // Likewise for nodes of any segments.
  static void run_scattered(const ClippedCall& call, int64_t first, int64_t at, int64_t end,
                            const Planes planes) {
    const Row row(call, first);
    const int64_t *index = call.index, rows = call.rows, size = planes.size;
    for (; at < end; ++at) {
      const int64_t own = index[at] * rows + first;
      const auto term = [&](int k) { return load(planes.maps + k * size + own); };
      Wide totals[kSumsPerRow] = {};
      for (int k = 0; kCarries && k < 2; ++k) totals[k] = load(planes.sums + k * size + own);
      row.run_channels({term(0), term(1), term(2), term(3), term(4)}, at, totals);
      PINNPROJ_UNROLL
      for (int k = 0; k < (P == Pass::kSums ? 3 : kHasSums ? 2 : 0); ++k) {
        double* sum = planes.sums + k * size + own;
        store(sum, kCarries ? totals[k] : load(sum) + totals[k]);
      }
    }
  }

  // False, with nothing done, if an index is out of range.
  static bool run_block(const ClippedCall& call, int64_t at, int64_t end, double* sums,
                        const Planes& planes) {
    const int64_t *index = call.index, rows = call.rows;
    int64_t signs = 0;
    for (int64_t cell = at; cell < end; ++cell)
      signs |= index[cell] | int64_t(uint64_t(call.segments - 1) - uint64_t(index[cell]));
    if (signs < 0) return false;
    while (at < end) {
      int64_t next = at + 1;
      while (next < end && index[next] == index[at]) ++next;
      if (next - at < kLeastRun) {
        next = smaller(end, next + 4 * kLeastRun);
        int64_t k = 0;
        for (; planes.size && k + kCount <= rows; k += kCount)
          run_scattered(call, k, at, next, planes);
        for (; k < rows; ++k) {
          const Row row(call, k);
          for (int64_t cell = at; cell < next; ++cell) {
            const int64_t own = index[cell] * rows + k;
            row.run_cell(call.maps[own], cell, sums + (kHasSums ? own * kSumsPerRow : 0));
          }
        }
      } else {
        int64_t k = 0;
        if (takes_channels(call))
          for (; k + kCount <= rows; k += kCount) run_across(call, k, at, next, sums);
        for (int64_t own = index[at] * rows + k; k < rows; ++k, ++own) {
          const Row row(call, k);
          double* totals = sums + (kHasSums ? own * kSumsPerRow : 0);
          row.step == 1 ? row.template run_cells<true>(call.maps[own], at, next, totals)
                        : row.template run_cells<false>(call.maps[own], at, next, totals);
        }
      }
      at = next;
    }
    return true;
  }
};

template <class T, Pass P>
bool run_indexed_pass(const ClippedCall& call) {
  const auto is_open = [](const Broadcast& bound, double end) {
    return !bound.varies && !bound.row_stride && *static_cast<const T*>(bound.data) == end;
  };
  return is_open(call.lower, -__builtin_inf()) && is_open(call.upper, __builtin_inf())
             ? IndexedPass<T, P, true>::run(call)
             : IndexedPass<T, P, false>::run(call);
}

template <class T>
bool run_indexed_as(const ClippedCall& call) {
  switch (call.pass) {
    case Pass::kSums: return run_indexed_pass<T, Pass::kSums>(call);
    case Pass::kWrite: return run_indexed_pass<T, Pass::kWrite>(call);
    case Pass::kWriteHalf: return run_indexed_pass<T, Pass::kWriteHalf>(call);
    case Pass::kCotangentSums: return run_indexed_pass<T, Pass::kCotangentSums>(call);
    case Pass::kGradient: return run_indexed_pass<T, Pass::kGradient>(call);
    case Pass::kWeightGradient: return run_indexed_pass<T, Pass::kWeightGradient>(call);
  }
  return false;
}

// False if an index is out of range. The check is here because autograd cannot see every change.
inline bool run_indexed(const ClippedCall& call) {
  return call.is_double ? run_indexed_as<double>(call) : run_indexed_as<float>(call);
}

}  // namespace
}  // namespace pinnproj
