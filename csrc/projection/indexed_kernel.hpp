// The passes of clipped.hpp for rows that an index cuts into segments, in any order.
//
// A long run of equal indices keeps its map and its sums in registers. Scattered cells look theirs
// up one by one.
#pragma once

#include "common/simd.hpp"
#include "common/threads.hpp"
#include "projection/clipped.hpp"
#include "projection/strips.hpp"

namespace pinnproj {
namespace {

constexpr int64_t kLeastIndexedPart = 1 << 15;  // Elements.
// Each part of the cells has sums of its own, so the thread count does not change the result.
constexpr int64_t kMostIndexedParts = 16;
constexpr int kIndexedBlock = 256, kLeastRun = 16;

// V is a double or a vector of them. `Plain` says that nothing is clipped.
template <Pass P, bool Plain, class V, class Map>
PINNPROJ_INLINE V indexed_step(const Map& map, V u, V g, V w, V low, V high, V* sums) {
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
  static constexpr bool kHasCotangent = P == Pass::kCotangentSums || P == Pass::kGradient;

 public:
  static void run(const ClippedCall& call) {
    const int64_t elements = call.rows * call.cells, size = call.segments * call.rows * kSumsPerRow;
    // Many small segments get few parts, so that their sums stay smaller than the field.
    const int64_t most = kReduces ? larger<int64_t>(2, elements / (8 * size)) : kMostIndexedParts;
    const int64_t parts =
        larger<int64_t>(1, smaller(smaller(most, kMostIndexedParts), elements / kLeastIndexedPart));
    const int64_t count = call.segments * call.rows;
    const int64_t plane = takes_channels(call) && 64 * count <= elements ? count : 0;
    const int64_t apart = kReduces ? size + kSumsPerRow * plane : 0;
    double* all =
        static_cast<double*>(scratch((parts * apart + kMapTerms * plane + 1) * sizeof(double)));
    double* maps = all + parts * apart;
    for (int64_t i = 0; i < plane; ++i) {
      const RowMap& one = call.maps[i];
      const double terms[] = {one.centre, one.scale, one.offset, one.slope, one.intercept};
      for (int k = 0; k < kMapTerms; ++k) maps[k * plane + i] = terms[k];
    }
#pragma omp parallel for schedule(dynamic) num_threads(parts > 1 ? call.threads : 1)
    for (int64_t part = 0; part < parts; ++part) {
      double* sums = all + part * apart;
      if (kReduces) __builtin_memset(sums, 0, apart * sizeof(double));
      const Planes planes = {maps, kReduces ? sums + size : sums, plane};
      const int64_t end = call.cells * (part + 1) / parts;
      for (int64_t at = call.cells * part / parts; at < end; at += kIndexedBlock)
        run_block(call, at, smaller(end, at + kIndexedBlock), sums, planes);
      for (int64_t i = 0; kReduces && i < plane; ++i)
        for (int k = 0; k < kSumsPerRow; ++k)
          sums[i * kSumsPerRow + k] += planes.sums[k * plane + i];
    }
    for (int64_t part = 0; kReduces && part < parts; ++part)
      for (int64_t i = 0; i < size; ++i) static_cast<double*>(call.out)[i] += all[part * apart + i];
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
          weight_step(call.weight.varies) {}

    PINNPROJ_INLINE void run_cell(const RowMap& map, int64_t at, double* sums) const {
      const double result = indexed_step<P, Plain, double>(
          map, field[at * step], kHasCotangent ? cotangent[at * step] : 0, weight[at * weight_step],
          Plain ? 0 : lower[at * lower_step], Plain ? 0 : upper[at * upper_step], sums);
      if constexpr (!kReduces) out[at * step] = T(result);
    }

    // For this row and the next ones, which are its neighbours in memory.
    PINNPROJ_INLINE void run_channels(const MapVectors& map, int64_t at, Wide* totals) const {
      const Wide u = widen(field + at * step), w = splat(weight[at * weight_step]);
      const Wide g = kHasCotangent ? widen(cotangent + at * step) : Wide{};
      const Wide result = indexed_step<P, true, Wide>(map, u, g, w, Wide{}, Wide{}, totals);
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
      for (; at + kCount <= end; at += kCount) {
        const Wide result = indexed_step<P, Plain, Wide>(
            map, read(field, stride), kHasCotangent ? read(cotangent, stride) : Wide{},
            weight_step ? load(weight + at) : splat(*weight),
            Plain ? Wide{} : read(lower, lower_step), Plain ? Wide{} : read(upper, upper_step),
            totals);
        PINNPROJ_UNROLL
        for (int lane = 0; !kReduces && lane < kCount; ++lane)
          out[(at + lane) * stride] = T(result[lane]);
      }
      for (int k = 0; kReduces && k < kSumsPerRow; ++k) sums[k] += sum_lanes<double>(totals[k]);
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
    for (; at < end; ++at) row.run_channels(map, at, totals);
    for (int lane = 0; kReduces && lane < kCount; ++lane)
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
      row.run_channels({term(0), term(1), term(2), term(3), term(4)}, at, totals);
      PINNPROJ_UNROLL
      for (int k = 0; k < (P == Pass::kSums ? 3 : kReduces ? 2 : 0); ++k) {
        double* sum = planes.sums + k * size + own;
        store(sum, load(sum) + totals[k]);
      }
    }
  }

  static void run_block(const ClippedCall& call, int64_t at, int64_t end, double* sums,
                        const Planes& planes) {
    const int64_t *index = call.index, rows = call.rows;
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
            row.run_cell(call.maps[own], cell, sums + (kReduces ? own * kSumsPerRow : 0));
          }
        }
      } else {
        int64_t k = 0;
        if (takes_channels(call))
          for (; k + kCount <= rows; k += kCount) run_across(call, k, at, next, sums);
        for (int64_t own = index[at] * rows + k; k < rows; ++k, ++own) {
          const Row row(call, k);
          double* totals = sums + (kReduces ? own * kSumsPerRow : 0);
          row.step == 1 ? row.template run_cells<true>(call.maps[own], at, next, totals)
                        : row.template run_cells<false>(call.maps[own], at, next, totals);
        }
      }
      at = next;
    }
  }
};

template <class T, Pass P>
void run_indexed_pass(const ClippedCall& call) {
  const auto is_open = [](const Broadcast& bound, double end) {
    return !bound.varies && !bound.row_stride && *static_cast<const T*>(bound.data) == end;
  };
  is_open(call.lower, -__builtin_inf()) && is_open(call.upper, __builtin_inf())
      ? IndexedPass<T, P, true>::run(call)
      : IndexedPass<T, P, false>::run(call);
}

template <class T>
void run_indexed_as(const ClippedCall& call) {
  switch (call.pass) {
    case Pass::kSums: return run_indexed_pass<T, Pass::kSums>(call);
    case Pass::kWrite: return run_indexed_pass<T, Pass::kWrite>(call);
    case Pass::kCotangentSums: return run_indexed_pass<T, Pass::kCotangentSums>(call);
    case Pass::kGradient: return run_indexed_pass<T, Pass::kGradient>(call);
    case Pass::kWeightGradient: return run_indexed_pass<T, Pass::kWeightGradient>(call);
  }
}

inline void run_indexed(const ClippedCall& call) {
  call.is_double ? run_indexed_as<double>(call) : run_indexed_as<float>(call);
}

}  // namespace
}  // namespace pinnproj
