// Passes over y = clip((u - centre) * scale + offset, lower, upper), for contiguous real rows.
//
// Bounded and sharded projections are built from them. A cell is free if it is not clipped. Plain
// data only: this crosses instruction sets. ops/rowwise/_passes.py does the same in torch.
#pragma once

#include <cstdint>

namespace pinnproj {

enum class Pass : int {
  kSums,           // Of the free cells: w, w (u - centre), w (u - centre)^2. Of the others: w y.
  kWrite,          // y
  kCotangentSums,  // Of the free cells: g, and g (u - centre).
  kGradient,       // scale * g + w (slope * (u - centre) + intercept) in free cells, and else 0.
};
constexpr int kSumsPerRow = 4;

struct RowMap {
  double centre, scale, offset, slope, intercept;
  double is_skipped;
};

struct Bound {
  const void* data;  // In the field's precision.
  int64_t row_stride;
  bool varies;  // From cell to cell.
};

struct ClippedCall {
  Pass pass;
  bool is_double, weight_varies;
  int threads;
  int64_t rows, cells;
  const void *field, *cotangent;
  Bound lower, upper;
  const double* weight;  // Negative for a masked cell, which passes through.
  const RowMap* maps;
  void* out;  // Like the field, or kSumsPerRow doubles a row.
};

}  // namespace pinnproj
