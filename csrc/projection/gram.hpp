// Small symmetric systems, one in each SIMD lane.
#pragma once

#include "projection/blocks.hpp"

namespace pinnproj {
namespace {

using Flags = decltype(Wide{} < Wide{});

PINNPROJ_INLINE bool any(Flags flags) {
#if defined(__AVX512F__)
  return _mm512_test_epi64_mask((__m512i)flags, (__m512i)flags);
#elif defined(__AVX2__)
  return _mm256_movemask_pd((__m256d)flags);
#else
  return flags[0] | flags[1];
#endif
}

PINNPROJ_INLINE Wide magnitude(Wide x) { return (Wide)((Flags)x & ~(Flags)-Wide{}); }

PINNPROJ_INLINE Wide square_root(Wide x) {
  for (int lane = 0; lane < kWide; ++lane) x[lane] = __builtin_sqrt(x[lane]);
  return x;
}

// The place of entry (i, j) in a lower triangle that is stored row by row.
constexpr int triangle(int i, int j = 0) { return i * (i + 1) / 2 + j; }

// A function depends on the earlier ones if less than this share of its square is left of it.
constexpr double kDependent = 1e-13;
// Below this share, one solve loses digits that a float32 result would show.
constexpr double kNearlyDependent = 1e-6;

// L D L^T of a positive semidefinite matrix with k rows, of which there are at most N.
template <int N>
struct Factor {
  Wide lower[triangle(N)];
  Wide inverse[N];  // The inverse of D, with zero for a dependent function.
  Flags is_singular, is_delicate;

  PINNPROJ_INLINE void set(const Wide* matrix, int k) {
    is_singular = is_delicate = Flags{};
    for (int i = 0; i < k; ++i) {
      const Wide diagonal = matrix[triangle(i, i)];
      Wide scaled[N], pivot = diagonal;
      for (int j = 0; j < i; ++j) {
        scaled[j] = matrix[triangle(i, j)];
        for (int m = 0; m < j; ++m) scaled[j] -= scaled[m] * lower[triangle(j, m)];
        lower[triangle(i, j)] = scaled[j] * inverse[j];
        pivot -= scaled[j] * lower[triangle(i, j)];
      }
      const Flags is_kept = pivot > kDependent * diagonal;
      inverse[i] = is_kept ? 1 / pivot : Wide{};
      is_singular |= ~is_kept;
      is_delicate |= ~(pivot > kNearlyDependent * diagonal);
    }
  }

  // Solves in place. A dependent function gets zero.
  PINNPROJ_INLINE void solve(Wide* x, int k) const {
    for (int i = 0; i < k; ++i)
      for (int j = 0; j < i; ++j) x[i] -= lower[triangle(i, j)] * x[j];
    for (int i = k - 1; i >= 0; --i) {
      x[i] = inverse[i] > 0 ? x[i] * inverse[i] : Wide{};
      for (int j = i + 1; j < k; ++j) x[i] -= lower[triangle(j, i)] * x[j];
    }
  }
};

}  // namespace
}  // namespace pinnproj
