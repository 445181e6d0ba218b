// The matrix products of one linear layer, on a tile of points.
//
// Lanes run over points, so no width wastes any. A tile is laid out channel x neuron x kTile
// vectors. BLAS cannot serve here: at width 20 its call and packing cost more than the product.
#pragma once

#include "common/simd.hpp"

namespace pinnproj {
namespace {

// kRows x kColumns accumulators, kColumns operands and one broadcast fill AVX2's 16 registers.
constexpr int kRows = 4, kColumns = 3;
// Longer tiles spread the cost of each weight's running sum, until a layer outgrows the L1 cache.
constexpr int kTile = kVectorBytes < 64 ? 6 : 3;
static_assert(kTile % kColumns == 0);

template <class T>
struct Matrix {
  const T* data;
  int rows, columns;
  ptrdiff_t row_stride, column_stride;

  Matrix transposed() const { return {data, columns, rows, column_stride, row_stride}; }
};

template <class T, int Rows>
PINNPROJ_INLINE void multiply_rows(const Matrix<T>& matrix, int row, const T* bias,
                                   const Vec<T>* in, Vec<T>* out) {
  Vec<T> sum[Rows][kColumns];
  PINNPROJ_UNROLL
  for (int r = 0; r < Rows; ++r) {
    const Vec<T> start = bias ? splat(bias[row + r]) : Vec<T>{};
    PINNPROJ_UNROLL
    for (int v = 0; v < kColumns; ++v) sum[r][v] = start;
  }
  const T* weights = matrix.data + row * matrix.row_stride;
  const Vec<T>* const end = in + matrix.columns * kTile;
  do {
    PINNPROJ_UNROLL
    for (int r = 0; r < Rows; ++r) {
      const Vec<T> weight = splat(weights[r * matrix.row_stride]);
      PINNPROJ_UNROLL
      for (int v = 0; v < kColumns; ++v) sum[r][v] += weight * in[v];
    }
    weights += matrix.column_stride;
    in += kTile;
  } while (in != end);
  PINNPROJ_UNROLL
  for (int r = 0; r < Rows; ++r) {
    PINNPROJ_UNROLL
    for (int v = 0; v < kColumns; ++v) out[(row + r) * kTile + v] = sum[r][v];
  }
}

// out = matrix * in for every channel. The bias, if any, belongs to the value alone.
template <class T>
__attribute__((noinline)) void multiply(const Matrix<T> matrix, const T* bias, int channels,
                                        const Vec<T>* in, Vec<T>* out) {
  for (int channel = 0; channel < channels; ++channel) {
    for (int v = 0; v < kTile; v += kColumns) {
      int row = 0;
      for (; row + kRows <= matrix.rows; row += kRows)
        multiply_rows<T, kRows>(matrix, row, bias, in + v, out + v);
      for (; row < matrix.rows; ++row) multiply_rows<T, 1>(matrix, row, bias, in + v, out + v);
    }
    bias = nullptr;
    in += matrix.columns * kTile;
    out += matrix.rows * kTile;
  }
}

template <class T, int Rows, int Columns>
PINNPROJ_INLINE void add_outer_block(int rows, int columns, int channels, const Vec<T>* left,
                                     const Vec<T>* right, Vec<T>* total) {
  Vec<T> sum[Rows][Columns] = {};
  do {
    _Pragma("GCC unroll 2") for (int v = 0; v < kTile; ++v) {
      PINNPROJ_UNROLL
      for (int r = 0; r < Rows; ++r) {
        PINNPROJ_UNROLL
        for (int c = 0; c < Columns; ++c) sum[r][c] += left[r * kTile + v] * right[c * kTile + v];
      }
    }
    left += rows * kTile;
    right += columns * kTile;
  } while (--channels);
  PINNPROJ_UNROLL
  for (int r = 0; r < Rows; ++r) {
    PINNPROJ_UNROLL
    for (int c = 0; c < Columns; ++c) total[r * columns + c] += sum[r][c];
  }
}

template <class T, int Rows>
PINNPROJ_INLINE void add_outer_rows(int rows, int columns, int channels, const Vec<T>* left,
                                    const Vec<T>* right, Vec<T>* total) {
  int c = 0;
  for (; c + kColumns <= columns; c += kColumns)
    add_outer_block<T, Rows, kColumns>(rows, columns, channels, left, right + c * kTile, total + c);
  if (columns - c == 2)
    add_outer_block<T, Rows, 2>(rows, columns, channels, left, right + c * kTile, total + c);
  if (columns - c == 1)
    add_outer_block<T, Rows, 1>(rows, columns, channels, left, right + c * kTile, total + c);
}

// Adds a tile's contribution to the layer's weight and bias gradients, which keep one sum a lane.
template <class T>
__attribute__((noinline)) void add_layer_gradient(int rows, int columns, int channels,
                                                  const Vec<T>* cotangent, const Vec<T>* in,
                                                  Vec<T>* gradient) {
  int r = 0;
  for (; r + kRows <= rows; r += kRows)
    add_outer_rows<T, kRows>(rows, columns, channels, cotangent + r * kTile, in,
                             gradient + r * columns);
  for (; r < rows; ++r)
    add_outer_rows<T, 1>(rows, columns, channels, cotangent + r * kTile, in,
                         gradient + r * columns);
  for (r = 0; r < rows; ++r) {
    Vec<T> sum = cotangent[r * kTile];
    PINNPROJ_UNROLL
    for (int v = 1; v < kTile; ++v) sum += cotangent[r * kTile + v];
    gradient[rows * columns + r] += sum;
  }
}

// Writes the first `count` points of a tile's row.
template <class T>
PINNPROJ_INLINE void store_row(const Vec<T>* row, int count, T* destination) {
  if (count == kTile * kLanes<T>) {
    PINNPROJ_UNROLL
    for (int v = 0; v < kTile; ++v) store(destination + v * kLanes<T>, row[v]);
    return;
  }
  Vec<T> copy[kTile];  // Taking the address of `row` itself would keep it out of registers.
  PINNPROJ_UNROLL
  for (int v = 0; v < kTile; ++v) copy[v] = row[v];
  __builtin_memcpy(destination, copy, count * sizeof(T));
}

// Each point's own gradient of the layer's weights and biases: the same without the sum over lanes.
template <class T>
__attribute__((noinline)) void store_layer_jacobian(int rows, int columns, int channels,
                                                    const Vec<T>* cotangent, const Vec<T>* in,
                                                    int count, T* jacobian, int64_t stride) {
  for (int r = 0; r < rows; ++r) {
    for (int c = 0; c < columns; ++c, jacobian += stride) {
      Vec<T> sum[kTile] = {};
      for (int channel = 0; channel < channels; ++channel) {
        const Vec<T>* left = cotangent + (channel * rows + r) * kTile;
        const Vec<T>* right = in + (channel * columns + c) * kTile;
        PINNPROJ_UNROLL
        for (int v = 0; v < kTile; ++v) sum[v] += left[v] * right[v];
      }
      store_row<T>(sum, count, jacobian);
    }
  }
  for (int r = 0; r < rows; ++r) store_row<T>(cotangent + r * kTile, count, jacobian + r * stride);
}

}  // namespace
}  // namespace pinnproj
