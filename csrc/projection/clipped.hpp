// Passes over y = clip((u - centre) * scale + offset, lower, upper), for contiguous real rows.
//
// Bounded and sharded projections are built from them. A cell is free if it is not clipped. Plain
// data only: this crosses instruction sets. ops/rowwise/_passes.py does the same in torch.
#pragma once

#include <cstdint>

#include "projection/call.hpp"

namespace pinnproj {

enum class Pass : int {
  kSums,            // Of the free cells: w, w (u - centre), w (u - centre)^2. Of the others: w y.
  kWrite,           // y
  kCotangentSums,   // Of the free cells: g, and g (u - centre).
  kGradient,        // scale * g + w (slope * (u - centre) + intercept) in free cells, and else 0.
  kWeightGradient,  // y (intercept + slope * y), and 0 in masked cells.
  // y, rounded to the format `half` as rounding.hpp says. `intercept` and `slope` are the centre
  // and the inverse size there.
  kWriteHalf,
};
constexpr int kSumsPerRow = 4;

struct RowMap {
  double centre, scale, offset, slope, intercept;
  double is_skipped;
  double first_carry;  // Where the error that kWriteHalf carries starts.
};

// Values that broadcast against the field.
struct Broadcast {
  const void* data;
  int64_t row_stride;
  bool varies;  // From cell to cell.
};

struct ClippedCall {
  Pass pass;
  bool is_double;
  Storage half;
  int threads;
  int64_t rows, cells;
  const void *field, *cotangent;
  Broadcast lower, upper;  // In the field's precision.
  Broadcast weight;        // Doubles, negative for a masked cell, which passes through.
  const RowMap* maps;
  void* out;  // Like the field, or kSumsPerRow doubles a row.

  // With an index, each of the field's `rows` is cut into segments with maps and sums of their own:
  // those of a cell are number index[cell] * rows + row. The field may then be transposed.
  const int64_t* index;
  int64_t segments, row_stride, cell_stride;
};

}  // namespace pinnproj
