// Runs a call of general.hpp: it chooses the compiled variant, and shares the tiles among threads.
#pragma once

#include <cstdlib>

#include "projection/general_scale.hpp"
#include "projection/general_shift.hpp"
#include "projection/kernel.hpp"

namespace pinnproj {
namespace {

// The sums of w B_j u and of w u^2, and their gradient.
template <int K, bool Weighted>
struct Integrals {
  using Cell = typename Rows<K, Weighted>::Cell;
  static constexpr int N = Rows<K, Weighted>::N;
  Rows<K, Weighted>& rows;

  PINNPROJ_INLINE Flags project() {
    Wide sums[N + 1] = {};
    rows.template add_up<N + 1>(sums, rows.k() + 1, [&](const Cell& cell, Wide* sum) {
      sum[0] += cell.w * cell.u * cell.u;
      for (int j = 0; j < rows.k(); ++j) sum[j + 1] += cell.w * cell.u * cell.b[j];
    });
    rows.set(kByQuadratic, 0, sums[0]);
    for (int j = 0; j < rows.k(); ++j) rows.set(kByLinear, j, sums[j + 1]);
    return Flags{};
  }

  PINNPROJ_INLINE Flags pull_back() {
    Wide by_linear[N];
    const Wide twice = 2 * rows.of_row(kQuadratic);
    for (int j = 0; j < rows.k(); ++j) by_linear[j] = rows.of_row(kLinear, j);
    rows.write([&](const Cell& cell) { return cell.w * (cell.mix(by_linear) + twice * cell.u); });
    return Flags{};
  }
};

template <int K, bool Weighted, class Solver>
bool run_tiles(const GeneralCall& call) {
  const Tiling tiling(call);
  const int64_t elements = call.outer * call.lanes * call.cells;
  const int threads = elements < kLeastElementsForThreads ? 1 : call.threads;
  const bool is_forward = call.goal == Goal::kProjection || call.goal == Goal::kIntegrals;
  const bool names_failures = call.goal == Goal::kProjection && call.is_given[kByQuadratic];
  // With few long rows, the threads share each of them.
  const bool shares_rows = threads > 1 && tiling.chunks >= threads && tiling.tiles < 4 * threads;
  const size_t most_sums = 4 + 2 * call.functions + triangle(call.functions);
  Wide* shared = nullptr;
  if (shares_rows)
    shared =
        static_cast<Wide*>(aligned_alloc(sizeof(Wide), tiling.chunks * most_sums * sizeof(Wide)));
  // Long turns keep the threads off each other's fresh pages.
  const int64_t portion = smaller(elements / (4 * threads), kHugePageElements);
  const int64_t grain = larger<int64_t>(1, portion * tiling.tiles / elements);
  bool is_possible = true;
#pragma omp parallel num_threads(threads)
  {
    Rows<K, Weighted> rows(call, tiling, shared);
    Solver solver{rows};
    const auto run_tile = [&](int64_t index) __attribute__((noinline, flatten)) {
      rows.tile.start(index);
      Flags has_failed = {};
      const int vectors = rows.tile.vectors();
      if (is_forward) {
        for (rows.vector = 0; rows.vector < vectors; ++rows.vector) {
          const Flags own = solver.project();
          if (names_failures) rows.set(kByQuadratic, 0, own ? Wide{} + 1 : Wide{});
          has_failed |= own;
        }
      } else {
        for (rows.vector = 0; rows.vector < vectors; ++rows.vector) solver.pull_back();
      }
      if (tiling.pieces == 1) rows.tile.write(kOut);
      if (!shared || thread_number() == 0)
        rows.tile.write(kByLinear), rows.tile.write(kByQuadratic);
      if (any(has_failed) || rows.tile.has_doubts)
        __atomic_store_n(&is_possible, false, __ATOMIC_RELAXED);
    };
    if (shared) {
      for (int64_t index = 0; index < tiling.tiles; ++index) run_tile(index);
    } else {
#pragma omp for schedule(dynamic, grain) nowait
      for (int64_t index = 0; index < tiling.tiles; ++index)
        if (names_failures || __atomic_load_n(&is_possible, __ATOMIC_RELAXED)) run_tile(index);
    }
  }
  free(shared);
  return is_possible;
}

template <int K, bool Weighted, bool Bounded>
bool run_shift(const GeneralCall& call) {
  return run_tiles<K, Weighted, Shift<K, Weighted, Bounded>>(call);
}

template <int K>
bool run_unbounded(const GeneralCall& call, bool is_plain) {
  return is_plain ? run_shift<K, false, false>(call) : run_shift<K, true, false>(call);
}

template <int K, bool Weighted>
bool run_integrals(const GeneralCall& call) {
  return run_tiles<K, Weighted, Integrals<K, Weighted>>(call);
}

// False if a row cannot meet its targets. The result may have been written in part by then.
// Each variant takes seconds to compile, so only the common numbers of functions have their own.
inline bool run_general(const GeneralCall& call) {
  const bool fills_lanes = call.rows_in_lanes || call.cells % kWide == 0;
  const bool is_rounded = call.goal == Goal::kProjection && is_half(call.operands[kOut].storage);
  const bool is_plain = call.is_uniform && fills_lanes && Tiling(call).pieces == 1 && !is_rounded;
  const int k = call.is_given[kBasis] ? call.functions : 0;
  if (call.goal == Goal::kIntegrals || call.goal == Goal::kIntegralsGradient) {
    if (k == 0) return is_plain ? run_integrals<0, false>(call) : run_integrals<0, true>(call);
    return k == 3 ? run_integrals<3, true>(call) : run_integrals<kMostFunctions, true>(call);
  }
  if (call.scales || call.is_given[kQuadratic])
    return is_plain ? run_tiles<0, false, Scale<false>>(call)
                    : run_tiles<0, true, Scale<true>>(call);
  if (call.is_given[kLower] || call.is_given[kUpper]) {
    if (k == 0) return is_plain ? run_shift<0, false, true>(call) : run_shift<0, true, true>(call);
    return k == 3 ? run_shift<3, true, true>(call) : run_shift<kMostFunctions, true, true>(call);
  }
  switch (k) {
    case 0: return run_unbounded<0>(call, is_plain);
    case 2: return run_unbounded<2>(call, is_plain);
    case 3: return run_unbounded<3>(call, is_plain);
    case 5: return run_unbounded<5>(call, is_plain);
    default: return run_shift<kMostFunctions, true, false>(call);
  }
}

}  // namespace
}  // namespace pinnproj
