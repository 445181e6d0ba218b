// The arithmetic of the projections on one block. It is all in double, whatever the field's
// precision: the result is then rounded once, and no square of a float can overflow.
//
// A strip is the few vectors that one turn of a loop takes. Interleaved rows repeat with a period
// (see Group), and a Pattern holds a coefficient or a sum for each element of one period. Without
// `Weighted`, every weight is one and no cell is left out.
#pragma once

#include "projection/blocks.hpp"

namespace pinnproj {
namespace {

// With `Streams`, to a 16-byte boundary and past the cache, where the CPU has stores for that.
template <bool Streams, class T>
PINNPROJ_INLINE void put(T* destination, Wide value) {
  const auto rounded = __builtin_convertvector(value, typename VectorOf<T, kWide>::type);
#ifdef __x86_64__
  if constexpr (Streams && sizeof rounded >= 16) {
    __m128i pieces[sizeof rounded / 16];
    __builtin_memcpy(pieces, &rounded, sizeof rounded);
    PINNPROJ_UNROLL
    for (size_t i = 0; i < sizeof rounded / 16; ++i)
      _mm_stream_si128(reinterpret_cast<__m128i*>(destination) + i, pieces[i]);
    return;
  }
#endif
  __builtin_memcpy(destination, &rounded, sizeof rounded);
}

PINNPROJ_INLINE void finish_streaming() {
#ifdef __x86_64__
  _mm_sfence();
#endif
}

struct Pattern {
  double at[kMaxPeriod];
};

// The hardware's own prefetcher starts afresh at each 4 kB page.
template <class... T>
PINNPROJ_INLINE void prefetch_strip(int at, const T*... sources) {
  const auto prefetch = [](const auto* source) {
    PINNPROJ_UNROLL
    for (size_t byte = 0; byte < kStrip * sizeof *source; byte += 64)
      __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(source) + byte + 4096));
  };
  (prefetch(sources + at), ...);
}

// The running sums of a pass, by their place in an array. With d = u - shift, they are the sums of
// w d, w d^2 and w for the moments, and of g and g d for a cotangent g.
enum Sum { kFirstSum, kSecondSum, kWeightSum, kSumCount };

// Adds up what `terms(centre, place in the block, sums)` gives.
template <int Count, class Terms, class... T>
PINNPROJ_INLINE void add_strips(const Block& block, const Pattern& centre, Pattern* sums,
                                Terms terms, const T*... sources) {
  const int period = block.group.period, length = block.length;
  for (int strip = 0; strip < period; strip += kStrip) {
    Wide partial[kStripVectors][Count] = {};
    for (int i = strip; i < length; i += period) {
      prefetch_strip(i, sources...);
      PINNPROJ_UNROLL
      for (int v = 0; v < kStripVectors; ++v)
        terms(load(centre.at + strip + v * kWide), i + v * kWide, partial[v]);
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

// The line (u - centre) * slope + offset, and the factors that a gradient adds to it.
struct Line {
  Pattern centre, slope, offset, gain, curvature;
};

struct LineVectors {
  Wide centre, slope, offset, gain, curvature;
};

PINNPROJ_INLINE Wide on_line(const LineVectors& line, Wide u) {
  return (u - line.centre) * line.slope + line.offset;
}

// Writes what `value(line, place in the block)` gives.
template <bool Streams, class T, class Value, class... Sources>
PINNPROJ_INLINE void write_strips(const Block& block, const Line& line, T* out, Value value,
                                  const Sources*... sources) {
  const int period = block.group.period, length = block.length;
  const auto write_strip = [&](int i, auto line_of) {
    prefetch_strip(i, sources...);
    PINNPROJ_UNROLL
    for (int v = 0; v < kStripVectors; ++v)
      put<Streams>(out + i + v * kWide, value(line_of(v * kWide), i + v * kWide));
  };
  const auto line_at = [&](int j) -> LineVectors {
    return {load(line.centre.at + j), load(line.slope.at + j), load(line.offset.at + j),
            load(line.gain.at + j), load(line.curvature.at + j)};
  };
  if (kWide % block.group.pitch == 0) {  // One vector holds every lane, and stays in registers.
    const LineVectors same = line_at(0);
    for (int i = 0; i < length; i += kStrip) write_strip(i, [&](int) { return same; });
    return;
  }
  for (int start = 0; start < length; start += period)
    for (int strip = 0; strip < period; strip += kStrip)
      write_strip(start + strip, [&](int j) { return line_at(strip + j); });
}

// Adds the sums of w d, w d^2 and w, with d = u - shift. Unweighted, the last is the caller's.
template <bool Weighted, class T>
void add_moments(const Block& block, const T* u, const double* w, const Pattern& shift,
                 Pattern* sums) {
  const auto terms = [=](Wide centre, int i, Wide* sum) {
    Wide d = widen(u + i) - centre, weighted = d;
    if constexpr (Weighted) {
      const auto left_out = load(w + i) < 0;
      const Wide weight = left_out ? Wide{} : load(w + i);
      d = left_out ? Wide{} : d;
      weighted = weight * d;
      sum[kWeightSum] += weight;
    }
    sum[kFirstSum] += weighted;
    sum[kSecondSum] += weighted * d;
  };
  add_strips<2 + Weighted>(block, shift, sums, terms, u);
}

// Adds the sums of g and g (u - centre) over the cells that count.
template <bool Weighted, class T>
void add_cotangent_sums(const Block& block, const T* u, const T* g, const double* w,
                        const Pattern& centre, Pattern* sums) {
  const auto terms = [=](Wide shift, int i, Wide* sum) {
    Wide d = widen(u + i) - shift, given = widen(g + i);
    if constexpr (Weighted) {
      d = load(w + i) < 0 ? Wide{} : d;
      given = load(w + i) < 0 ? Wide{} : given;
    }
    sum[kFirstSum] += given;
    sum[kSecondSum] += given * d;
  };
  add_strips<2>(block, centre, sums, terms, u, g);
}

// `out` may be `u`.
template <bool Weighted, bool Streams, class T>
void write_projection(const Block& block, const T* u, const double* w, const Line& line, T* out) {
  const auto value_at = [=](const LineVectors& here, int i) {
    const Wide value = widen(u + i), projected = on_line(here, value);
    if constexpr (Weighted) return load(w + i) < 0 ? value : projected;
    return projected;
  };
  write_strips<Streams>(block, line, out, value_at, u);
}

// gain * g + w * line(u). A cell that is left out passes g on. Without `g`, it is zero.
template <bool Weighted, bool HasCotangent, class T>
void write_gradient(const Block& block, const T* u, const T* g, const double* w, const Line& line,
                    T* out) {
  const auto value_at = [=](const LineVectors& here, int i) {
    Wide result = on_line(here, widen(u + i)), given = {};
    if constexpr (Weighted) result *= load(w + i);
    if constexpr (HasCotangent) {
      given = widen(g + i);
      result += given * here.gain;
    }
    if constexpr (Weighted) return load(w + i) < 0 ? given : result;
    return result;
  };
  write_strips<false>(block, line, out, value_at, u, HasCotangent ? g : u);
}

// y (gain + curvature * y) with y = line(u), and zero for a cell that is left out or not finite.
template <bool Weighted, class T>
void write_weight_gradient(const Block& block, const T* u, const double* w, const Line& line,
                           T* out) {
  const auto value_at = [=](const LineVectors& here, int i) {
    const Wide value = widen(u + i), y = on_line(here, value);
    const Wide result = value - value == 0 ? y * (here.gain + here.curvature * y) : Wide{};
    if constexpr (Weighted) return load(w + i) < 0 ? Wide{} : result;
    return result;
  };
  write_strips<false>(block, line, out, value_at, u);
}

}  // namespace
}  // namespace pinnproj
