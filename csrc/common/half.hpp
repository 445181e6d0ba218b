// The two 16-bit formats, to and from float, rounding to nearest even. Without branches, so that
// loops over them vectorise.
#pragma once

#include "common/simd.hpp"

namespace pinnproj {
namespace {

template <class To, class From>
PINNPROJ_INLINE To bit_cast(From from) {
  To to;
  __builtin_memcpy(&to, &from, sizeof to);
  return to;
}

struct Bfloat16 {
  uint16_t bits;

  PINNPROJ_INLINE explicit Bfloat16(float value) {
    const uint32_t wide = bit_cast<uint32_t>(value);
    bits = (value != value ? 0x7fc00000 : wide + 0x7fff + (wide >> 16 & 1)) >> 16;
  }
  PINNPROJ_INLINE operator float() const { return bit_cast<float>(uint32_t{bits} << 16); }
};

struct Float16 {
  uint16_t bits;

  PINNPROJ_INLINE explicit Float16(float value) {
    const uint32_t wide = bit_cast<uint32_t>(value), size = wide & 0x7fffffff;
    const uint32_t normal = (size - kRebias + 0xfff + (size >> 13 & 1)) >> 13;
    // The last bit of 0.5f is worth one subnormal step, so this addition does the rounding.
    const uint32_t subnormal = bit_cast<uint32_t>(bit_cast<float>(size) + 0.5f) - 0x3f000000;
    const uint32_t finite = size < kRebias + (1 << 23) ? subnormal : smaller(normal, 0x7c00u);
    bits = (wide >> 16 & 0x8000) | (size > 0x7f800000 ? 0x7e00 : finite);
  }
  PINNPROJ_INLINE operator float() const {
    const uint32_t size = bits & 0x7fff;
    const uint32_t normal = (size << 13) + (size >= 0x7c00 ? 2 * kRebias : kRebias);
    const uint32_t subnormal = bit_cast<uint32_t>(float(int(size)) * 0x1p-24f);
    return bit_cast<float>(uint32_t(bits & 0x8000) << 16 | (size < 0x400 ? subnormal : normal));
  }

 private:
  static constexpr uint32_t kRebias = (127 - 15) << 23;
};

template <int Count>
using Floats = typename VectorOf<float, Count>::type;

// `Count` neighbouring values as floats. GCC 12 splits the generic conversions, so x86 has its own.
template <int Count>
PINNPROJ_INLINE Floats<Count> load_floats(const Bfloat16* from) {
#ifdef __AVX512F__
  if constexpr (Count == 16)
    return (Floats<Count>)((Vec<uint32_t>)_mm512_maskz_cvtepu16_epi32(
                               0xffff, _mm256_loadu_si256((const __m256i*)from))
                           << 16);
#endif
#ifdef __AVX2__
  if constexpr (Count == 8)
    return (Floats<Count>)_mm256_slli_epi32(
        _mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i*)from)), 16);
  if constexpr (Count == 4)
    return (Floats<Count>)_mm_slli_epi32(_mm_cvtepu16_epi32(_mm_loadl_epi64((const __m128i*)from)),
                                         16);
#endif
  Floats<Count> values;
  for (int i = 0; i < Count; ++i) values[i] = from[i];
  return values;
}

template <int Count>
PINNPROJ_INLINE Floats<Count> load_floats(const Float16* from) {
#ifdef __AVX512F__
  if constexpr (Count == 16)
    return _mm512_maskz_cvtph_ps(0xffff, _mm256_loadu_si256((const __m256i*)from));
#endif
#ifdef __F16C__
  if constexpr (Count == 8) return _mm256_cvtph_ps(_mm_loadu_si128((const __m128i*)from));
  if constexpr (Count == 4) return _mm_cvtph_ps(_mm_loadl_epi64((const __m128i*)from));
#endif
  Floats<Count> values;
  for (int i = 0; i < Count; ++i) values[i] = from[i];
  return values;
}

template <int Count>
PINNPROJ_INLINE Floats<Count> load_floats(const float* from) {
  Floats<Count> values;
  __builtin_memcpy(&values, from, sizeof values);
  return values;
}

template <class From, class To>
PINNPROJ_INLINE void convert(const From* __restrict from, int64_t count, To* __restrict to) {
  for (int64_t i = 0; i < count; ++i) to[i] = To(from[i]);
}

#ifdef __F16C__
PINNPROJ_INLINE void convert(const Float16* from, int64_t count, float* to) {
  const int64_t whole = count / 8 * 8;
  for (int64_t i = 0; i < whole; i += 8)
    _mm256_storeu_ps(to + i, _mm256_cvtph_ps(_mm_loadu_si128((const __m128i*)(from + i))));
  convert<Float16, float>(from + whole, count - whole, to + whole);
}

PINNPROJ_INLINE void convert(const float* from, int64_t count, Float16* to) {
  const int64_t whole = count / 8 * 8;
  for (int64_t i = 0; i < whole; i += 8)
    _mm_storeu_si128((__m128i*)(to + i),
                     _mm256_cvtps_ph(_mm256_loadu_ps(from + i), _MM_FROUND_TO_NEAREST_INT));
  convert<float, Float16>(from + whole, count - whole, to + whole);
}
#endif

}  // namespace
}  // namespace pinnproj
