// Vector types and vector mathematics, in the width that the including file chose.
//
// The compiler's vector extension gives one kernel body for every instruction set. All of it has
// internal linkage, and it uses no inline function of the standard library: the linker could
// otherwise pick a copy compiled for AVX-512 and run it on a CPU that lacks it.
#pragma once

#include <cstddef>
#include <cstdint>

#ifdef __x86_64__
#include <immintrin.h>
#endif

#define PINNPROJ_INLINE inline __attribute__((always_inline))
#define PINNPROJ_UNROLL _Pragma("GCC unroll 16")

namespace pinnproj {
namespace {

constexpr int kVectorBytes = PINNPROJ_VECTOR_BYTES;

template <class T, int Lanes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Lanes * sizeof(T)), may_alias));
};

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <class T>
using Vec = typename VectorOf<T, kLanes<T>>::type;

template <class T>
PINNPROJ_INLINE Vec<T> splat(T value) {
  return value - Vec<T>{};  // Unlike adding zero, this is exact for -0 and so compiles to nothing.
}

// For memory of any alignment.
template <class T>
PINNPROJ_INLINE Vec<T> load(const T* source) {
  Vec<T> vector;
  __builtin_memcpy(&vector, source, sizeof vector);
  return vector;
}

template <class T>
PINNPROJ_INLINE void store(T* destination, Vec<T> vector) {
  __builtin_memcpy(destination, &vector, sizeof vector);
}

template <class T>
PINNPROJ_INLINE double sum_lanes(Vec<T> vector) {
  T lanes[kLanes<T>];
  __builtin_memcpy(lanes, &vector, sizeof vector);
  PINNPROJ_UNROLL
  for (int half = kLanes<T> / 2; half > 0; half /= 2) {
    PINNPROJ_UNROLL
    for (int lane = 0; lane < half; ++lane) lanes[lane] += lanes[lane + half];
  }
  return lanes[0];
}

template <class T>
PINNPROJ_INLINE T smaller(T a, T b) {
  return a < b ? a : b;
}

template <class T>
PINNPROJ_INLINE T larger(T a, T b) {
  return a > b ? a : b;
}

template <class T>
struct FloatFormat;

// `kDegree` keeps the first dropped term of expm1 on |r| <= ln(2)/2 below half an ulp.
// Past `kSaturation`, tanh rounds to 1. `kSineTerms` does for the sine and cosine on |r| <= pi/2
// what `kDegree` does. `kPi` adds up to pi, and its first parts are short, so their multiples are
// exact.
template <>
struct FloatFormat<float> {
  using Bits = uint32_t;
  static constexpr int kMantissaBits = 23, kBias = 127, kDegree = 7, kSineTerms = 7;
  static constexpr float kSaturation = 10;
  static constexpr float kPi[] = {3.140625f, 9.67502593994140625e-4f, 1.509957990978376432e-7f};
};

template <>
struct FloatFormat<double> {
  using Bits = uint64_t;
  static constexpr int kMantissaBits = 52, kBias = 1023, kDegree = 13, kSineTerms = 11;
  static constexpr double kSaturation = 20;
  static constexpr double kPi[] = {0x1.921fb54p+1, 0x1.10b461p-29, 0x1.a62633145c06ep-57};
};

// Coefficients of (exp(2r) - 1) / r, lowest first.
template <class T>
struct Expm1Series {
  T coefficient[FloatFormat<T>::kDegree] = {};
  constexpr Expm1Series() {
    double term = 1;
    for (int k = 0; k < FloatFormat<T>::kDegree; ++k) coefficient[k] = T(term *= 2.0 / (k + 1));
  }
};

// tanh(x) = e / (e + 2) with e = expm1(2x), which keeps its relative accuracy near zero.
// `Count` vectors advance together to hide the latency of the polynomial. NaN stays NaN.
template <class T, int Count>
PINNPROJ_INLINE void tanh_in_place(Vec<T>* values) {
  using Format = FloatFormat<T>;
  using Bits = Vec<typename Format::Bits>;
  constexpr Expm1Series<T> series;
  constexpr T half_ln2 = T(0.34657359027997265471);
  // Adding this rounds to an integer, and leaves its biased exponent in the low bits.
  constexpr T rounder = T(3ull << (Format::kMantissaBits - 1)) + Format::kBias;
  const Vec<T> limit = splat(Format::kSaturation);

  Vec<T> rest[Count], power[Count], sum[Count];
  PINNPROJ_UNROLL
  for (int i = 0; i < Count; ++i) {
    Vec<T> x = limit < values[i] ? limit : values[i];
    x = -limit > x ? -limit : x;
    const Vec<T> rounded = x * (1 / half_ln2) + rounder;
    // One constant is enough for ln 2: its error grows with |x|, and tanh flattens faster.
    rest[i] = x - (rounded - rounder) * half_ln2;
    power[i] = (Vec<T>)((Bits)rounded << Format::kMantissaBits);
    sum[i] = splat(series.coefficient[Format::kDegree - 1]);
  }
  PINNPROJ_UNROLL
  for (int k = Format::kDegree - 2; k >= 0; --k) {
    PINNPROJ_UNROLL
    for (int i = 0; i < Count; ++i) sum[i] = sum[i] * rest[i] + series.coefficient[k];
  }
  PINNPROJ_UNROLL
  for (int i = 0; i < Count; ++i) {
    const Vec<T> e = sum[i] * (rest[i] * power[i]) + (power[i] - T(1));
    values[i] = e / (e + T(2));
  }
}

// Coefficients of sin(r) / r and of cos(r) in powers of r^2, lowest first.
template <class T>
struct SineSeries {
  T sine[FloatFormat<T>::kSineTerms] = {}, cosine[FloatFormat<T>::kSineTerms] = {};
  constexpr SineSeries() {
    double term = 1;
    for (int k = 0; k < FloatFormat<T>::kSineTerms; ++k) {
      cosine[k] = T(term);
      sine[k] = T(term /= 2 * k + 1);
      term /= -(2 * k + 2);
    }
  }
};

// Right to a few ulps of one while |x| is below 1e5, which is far above what a network reaches.
template <class T, int Count>
PINNPROJ_INLINE void sine_in_place(Vec<T>* values, Vec<T>* cosines) {
  using Format = FloatFormat<T>;
  using Bits = Vec<typename Format::Bits>;
  constexpr SineSeries<T> series;
  // Adding this rounds to an integer, and leaves its parity in the lowest bit.
  constexpr T rounder = T(3ull << (Format::kMantissaBits - 1));

  Vec<T> rest[Count], square[Count], sine[Count], cosine[Count];
  Bits sign[Count];
  PINNPROJ_UNROLL
  for (int i = 0; i < Count; ++i) {
    const Vec<T> rounded = values[i] * T(0.31830988618379067154) + rounder;
    sign[i] = (Bits)rounded << (8 * sizeof(T) - 1);
    rest[i] = values[i];
    for (const T part : Format::kPi) rest[i] -= (rounded - rounder) * part;
    square[i] = rest[i] * rest[i];
    sine[i] = splat(series.sine[Format::kSineTerms - 1]);
    cosine[i] = splat(series.cosine[Format::kSineTerms - 1]);
  }
  PINNPROJ_UNROLL
  for (int k = Format::kSineTerms - 2; k >= 0; --k) {
    PINNPROJ_UNROLL
    for (int i = 0; i < Count; ++i) {
      sine[i] = sine[i] * square[i] + series.sine[k];
      cosine[i] = cosine[i] * square[i] + series.cosine[k];
    }
  }
  PINNPROJ_UNROLL
  for (int i = 0; i < Count; ++i) {
    values[i] = (Vec<T>)((Bits)(sine[i] * rest[i]) ^ sign[i]);
    cosines[i] = (Vec<T>)((Bits)cosine[i] ^ sign[i]);
  }
}

}  // namespace
}  // namespace pinnproj
