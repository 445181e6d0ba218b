// The arithmetic of the projections on one block. It is all in double, whatever the field's
// precision: the result is then rounded once, and no square of a float can overflow.
//
// Coefficients and sums are patterns of one period (see Group). Without `Weighted`, every weight is
// one and no cell is left out.
#pragma once

#include "blocks.hpp"

namespace pinnproj {
namespace {

using Wide = Vec<double>;
constexpr int kWide = kLanes<double>;
using Narrow = VectorOf<float, kWide>::type;

PINNPROJ_INLINE Wide widen(const double* source) { return load(source); }

PINNPROJ_INLINE Wide widen(const float* source) {
  // GCC 12 splits the generic conversion into halves.
#if defined(__AVX512F__)
  return _mm512_maskz_cvtps_pd(0xff, _mm256_loadu_ps(source));
#elif defined(__AVX2__)
  return _mm256_cvtps_pd(_mm_loadu_ps(source));
#else
  Narrow narrow;
  __builtin_memcpy(&narrow, source, sizeof narrow);
  return __builtin_convertvector(narrow, Wide);
#endif
}

PINNPROJ_INLINE void put(double* destination, Wide value) { store(destination, value); }

PINNPROJ_INLINE void put(float* destination, Wide value) {
  const Narrow narrow = __builtin_convertvector(value, Narrow);
  __builtin_memcpy(destination, &narrow, sizeof narrow);
}

struct Pattern {
  double at[kMaxPeriod];
};

// Adds up what `terms(place in the period, place in the block)` gives.
template <int Count, class Terms>
PINNPROJ_INLINE void add_strips(const Block& block, Pattern* sums, Terms terms) {
  const int period = block.group.period, length = block.length;
  for (int strip = 0; strip < period; strip += kStrip) {
    Wide partial[kStripVectors][Count] = {};
    for (int i = strip; i < length; i += period) {
      PINNPROJ_UNROLL
      for (int v = 0; v < kStripVectors; ++v) terms(strip + v * kWide, i + v * kWide, partial[v]);
    }
    PINNPROJ_UNROLL
    for (int v = 0; v < kStripVectors; ++v) {
      PINNPROJ_UNROLL
      for (int k = 0; k < Count; ++k) {
        double* sum = sums[k].at + strip + v * kWide;
        store(sum, load(sum) + partial[v][k]);
      }
    }
  }
}

template <class T, class Value>
PINNPROJ_INLINE void write_strips(const Block& block, T* out, Value value) {
  const int period = block.group.period, length = block.length;
  for (int start = 0; start < length; start += period) {
    for (int strip = 0; strip < period; strip += kStrip) {
      PINNPROJ_UNROLL
      for (int v = 0; v < kStripVectors; ++v) {
        const int j = strip + v * kWide;
        put(out + start + j, value(j, start + j));
      }
    }
  }
}

// Adds the sums of w d, w d^2 and w, with d = u - shift. Unweighted, the last is the caller's.
template <bool Weighted, class T>
void add_moments(const Block& block, const T* u, const double* w, const Pattern& shift,
                 Pattern* sums) {
  add_strips<2 + Weighted>(block, sums, [&](int j, int i, Wide* sum) {
    Wide d = widen(u + i) - load(shift.at + j), weighted = d;
    if constexpr (Weighted) {
      const auto left_out = load(w + i) < 0;
      const Wide weight = left_out ? Wide{} : load(w + i);
      d = left_out ? Wide{} : d;
      weighted = weight * d;
      sum[2] += weight;
    }
    sum[0] += weighted;
    sum[1] += weighted * d;
  });
}

// Adds the sums of g and g (u - centre) over the cells that count.
template <bool Weighted, class T>
void add_cotangent_sums(const Block& block, const T* u, const T* g, const double* w,
                        const Pattern& centre, Pattern* sums) {
  add_strips<2>(block, sums, [&](int j, int i, Wide* sum) {
    Wide d = widen(u + i) - load(centre.at + j), given = widen(g + i);
    if constexpr (Weighted) {
      d = load(w + i) < 0 ? Wide{} : d;
      given = load(w + i) < 0 ? Wide{} : given;
    }
    sum[0] += given;
    sum[1] += given * d;
  });
}

// The line (u - centre) * slope + offset, and for a gradient the factor of the cotangent.
struct Line {
  Pattern centre, slope, offset, gain;

  PINNPROJ_INLINE Wide at(int j, Wide u) const {
    return (u - load(centre.at + j)) * load(slope.at + j) + load(offset.at + j);
  }
};

// `out` may be `u`.
template <bool Weighted, class T>
void write_projection(const Block& block, const T* u, const double* w, const Line& line, T* out) {
  write_strips(block, out, [&](int j, int i) {
    const Wide value = widen(u + i), projected = line.at(j, value);
    if constexpr (Weighted) return load(w + i) < 0 ? value : projected;
    return projected;
  });
}

// gain * g + w * line(u). A cell that is left out passes g on. Without `g`, it is zero.
template <bool Weighted, bool HasCotangent, class T>
void write_gradient(const Block& block, const T* u, const T* g, const double* w, const Line& line,
                    T* out) {
  write_strips(block, out, [&](int j, int i) {
    Wide result = line.at(j, widen(u + i)), given = {};
    if constexpr (Weighted) result *= load(w + i);
    if constexpr (HasCotangent) {
      given = widen(g + i);
      result += given * load(line.gain.at + j);
    }
    if constexpr (Weighted) return load(w + i) < 0 ? given : result;
    return result;
  });
}

}  // namespace
}  // namespace pinnproj
