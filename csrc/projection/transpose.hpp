// Copying between a strided array of any precision and a buffer of doubles, a vector at a time.
//
// Element (a, b) of the array lies at b * pitch + a in the buffer. Where neighbours in memory
// differ in b, vectors are transposed in registers, since gathers and scatters are several times
// slower.
#pragma once

#include <utility>

#include "projection/strips.hpp"

namespace pinnproj {
namespace {

struct Patch {
  int64_t count_a, count_b;
  int64_t stride_a, stride_b, pitch;
  int64_t to_next;  // From this patch to the next in the array, which is fetched meanwhile.
};

template <class Pick, int... Lane>
PINNPROJ_INLINE Wide shuffle(Wide first, Wide second, Pick pick,
                             std::integer_sequence<int, Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(first, second, pick(Lane)...);
#else
  return __builtin_shuffle(first, second, Vec<int64_t>{pick(Lane)...});
#endif
}

// The sum of the lanes, in each of them.
template <int Apart = kWide / 2>
PINNPROJ_INLINE Wide sum_in_each_lane(Wide x) {
  constexpr auto partner = [](int i) { return i ^ Apart; };
  x += shuffle(x, x, partner, std::make_integer_sequence<int, kWide>{});
  if constexpr (Apart > 1) return sum_in_each_lane<Apart / 2>(x);
  return x;
}

// Sorts Count vectors, whose values repeat with that period, into one vector for each place in the
// period. With `Undoes`, it interleaves them again.
template <int Count, bool Undoes>
PINNPROJ_INLINE void deinterleave(Wide (&vectors)[Count]) {
  constexpr auto lanes = std::make_integer_sequence<int, kWide>{};
  constexpr auto even = [](int i) { return 2 * i; };
  constexpr auto odd = [](int i) { return 2 * i + 1; };
  constexpr auto low = [](int i) { return i / 2 + i % 2 * kWide; };
  constexpr auto high = [](int i) { return i / 2 + i % 2 * kWide + kWide / 2; };
  PINNPROJ_UNROLL
  for (int stage = 1; stage < Count; stage *= 2) {
    Wide next[Count];
    PINNPROJ_UNROLL
    for (int i = 0; i < Count / 2; ++i) {
      if constexpr (Undoes) {
        next[2 * i] = shuffle(vectors[i], vectors[i + Count / 2], low, lanes);
        next[2 * i + 1] = shuffle(vectors[i], vectors[i + Count / 2], high, lanes);
      } else {
        next[i] = shuffle(vectors[2 * i], vectors[2 * i + 1], even, lanes);
        next[i + Count / 2] = shuffle(vectors[2 * i], vectors[2 * i + 1], odd, lanes);
      }
    }
    PINNPROJ_UNROLL
    for (int i = 0; i < Count; ++i) vectors[i] = next[i];
  }
}

PINNPROJ_INLINE Wide widen(const uint8_t* source) {
  typename VectorOf<uint8_t, kWide>::type bytes;
  __builtin_memcpy(&bytes, source, sizeof bytes);
  return __builtin_convertvector(__builtin_convertvector(bytes, VectorOf<int, kWide>::type), Wide);
}

template <class T>
PINNPROJ_INLINE void narrow(T* destination, Wide value) {
  if constexpr (sizeof(T) >= 4) {
    put<false>(destination, value);
  } else {
    float floats[kWide];
    put<false>(floats, value);
    convert(static_cast<const float*>(floats), kWide, destination);
  }
}

// Count vectors of the array, `step` apart, against the first `used` of Count in the buffer.
template <bool Writes, int Count, class T>
PINNPROJ_INLINE void move_vectors(T* array, int64_t step, double* buffer, int64_t pitch, int used,
                                  int64_t ahead) {
  Wide vectors[Count];
  PINNPROJ_UNROLL
  for (int i = 0; i < Count; ++i) {
    __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(array + i * step) + ahead));
    if constexpr (Writes)
      vectors[i] = i < used ? load(buffer + i * pitch) : Wide{};
    else
      vectors[i] = widen(array + i * step);
  }
  deinterleave<Count, Writes>(vectors);
  PINNPROJ_UNROLL
  for (int i = 0; i < Count; ++i) {
    if constexpr (Writes)
      narrow(array + i * step, vectors[i]);
    else if (i < used)
      store(buffer + i * pitch, vectors[i]);
  }
}

template <bool Writes, class T>
void move_patch(T* array, double* buffer, const Patch patch) {
  const auto [count_a, count_b, stride_a, stride_b, pitch, to_next] = patch;
  const int64_t ahead = to_next * sizeof(T);
  const int64_t whole = count_a / kWide * kWide;
  const bool is_dense = stride_b == 1 && stride_a == count_b;
  int64_t a = 0;
  if (stride_a == 1) {
    for (int b = 0; b < count_b; ++b)
      for (a = 0; a < whole; a += kWide)
        move_vectors<Writes, 1>(array + b * stride_b + a, 0, buffer + b * pitch + a, 0, 1, ahead);
  } else if (stride_a == 0 && !Writes) {
    for (int b = 0; b < count_b; ++b)
      for (a = 0; a < whole; a += kWide)
        store(buffer + b * pitch + a, splat<double>(array[b * stride_b]));
  } else if (stride_b == 1 && count_b >= kWide) {
    for (; a < whole; a += kWide) {
      for (int64_t next = 0; next < count_b; next += kWide) {
        const int64_t b =
            smaller(next, count_b - kWide);  // The last square overlaps the one before.
        move_vectors<Writes, kWide>(array + a * stride_a + b, stride_a, buffer + b * pitch + a,
                                    pitch, kWide, ahead);
      }
    }
  } else if (is_dense && count_b == 2) {
    for (; a < whole; a += kWide)
      move_vectors<Writes, 2>(array + a * 2, kWide, buffer + a, pitch, 2, ahead);
  } else if (is_dense && count_b == 4) {
    for (; a < whole; a += kWide)
      move_vectors<Writes, 4>(array + a * 4, kWide, buffer + a, pitch, 4, ahead);
  } else if (is_dense) {
    // Each vector spills into the next values, which are written after it. So the last ones are
    // left to the loop below.
    for (; (a + kWide - 1) * count_b + kWide <= count_a * count_b; a += kWide)
      move_vectors<Writes, kWide>(array + a * stride_a, stride_a, buffer + a, pitch, count_b,
                                  ahead);
  }
  for (int b = 0; a < count_a && b < count_b; ++b) {
    for (int64_t i = a; i < count_a; ++i) {
      if constexpr (Writes)
        array[i * stride_a + b * stride_b] = T(buffer[b * pitch + i]);
      else
        buffer[b * pitch + i] = array[i * stride_a + b * stride_b];
    }
  }
}

}  // namespace
}  // namespace pinnproj
