// A tile of rows, with each operand in the order of the SIMD lanes.
//
// An operand whose memory has that order is used in place. Any other passes through a small buffer.
// With rows in the lanes, a buffer holds several vectors of rows for each cell. Otherwise it holds
// several vectors of cells for each row. Rows that are too long for the buffers pass through them a
// piece at a time.
#pragma once

#include "common/threads.hpp"
#include "projection/general.hpp"
#include "projection/transpose.hpp"

namespace pinnproj {
namespace {

constexpr int kVector = sizeof(Wide);
constexpr int kTileVectors = 128;  // A few operands then fit in the first cache together.
constexpr int kMostVectorsInOnePiece = 2048;
// Pieces are summed in chunks of a fixed size, so the thread count does not change the result.
constexpr int kPiecesInChunk = 16;

struct Tiling {
  int cells_in_vector, rows_in_vector;  // One of them is the number of lanes, and the other one.
  int steps;                            // The vectors that one piece of a row takes.
  int width;                            // The vectors of rows in a tile.
  int64_t pieces, chunks, across, tiles;

  explicit Tiling(const GeneralCall& call)
      : cells_in_vector(call.rows_in_lanes ? 1 : kWide), rows_in_vector(kWide / cells_in_vector) {
    const int64_t all = (call.cells + cells_in_vector - 1) / cells_in_vector;
    steps = all <= kMostVectorsInOnePiece ? int(all) : kTileVectors;
    pieces = (all + steps - 1) / steps;
    chunks = (pieces + kPiecesInChunk - 1) / kPiecesInChunk;
    width = pieces == 1 ? larger(1 + call.rows_in_lanes, kTileVectors / steps) : 1;
    across = (call.lanes + width * rows_in_vector - 1) / (width * rows_in_vector);
    tiles = call.outer * across;
  }
};

// One operand's values. The steps are in bytes, and are zero where the values do not vary.
struct Staged {
  char* data;
  int64_t cell_step, lane_step;
  bool is_float;

  PINNPROJ_INLINE char* at(int64_t step, int64_t vector) const {
    return data + step * cell_step + vector * lane_step;
  }
  PINNPROJ_INLINE double* doubles(int64_t step, int64_t vector = 0) const {
    return reinterpret_cast<double*>(at(step, vector));
  }
  PINNPROJ_INLINE Wide get(int64_t step, int64_t vector) const {
    const char* const place = at(step, vector);
    return is_float ? widen(reinterpret_cast<const float*>(place))
                    : load(reinterpret_cast<const double*>(place));
  }
  // A plain store may change any memory, so after it every pointer and step would be read again.
  PINNPROJ_INLINE void set(int64_t step, int64_t vector, Wide value) const {
    typedef double Doubles __attribute__((vector_size(sizeof(Wide)), aligned(8)));
    typedef float Singles __attribute__((vector_size(sizeof(Wide) / 2), aligned(4)));
    if (is_float)
      *reinterpret_cast<Singles*>(at(step, vector)) = __builtin_convertvector(value, Singles);
    else
      *reinterpret_cast<Doubles*>(at(step, vector)) = value;
  }
};

class Tile {
 public:
  Tile(const GeneralCall& call, const Tiling& tiling) : call_(call), tiling_(tiling) {
    size_t size = 0;
    for (int slot = 0; slot < kSlotCount; ++slot) {
      const Operand& operand = call.operands[slot];
      const bool is_padded = slot == kMask && !call.rows_in_lanes;
      const bool by_cell = varies(operand.cells) || slot == kOut || is_padded;
      const bool by_lane = operand.lane_stride || slot == kOut || is_row_result(slot);
      const bool is_result = slot == kOut || is_row_result(slot);
      const bool is_fixed = !(by_cell || by_lane || varies(operand.outer));
      const bool is_unused =
          is_result ? !call.is_given[slot] : slot == kField && ignores_field(call);
      if (!is_unused) (is_fixed ? fixed_ : changing_) |= 1 << slot;
      // The lanes' own direction comes first. A spare vector keeps the lines apart in the cache.
      const int steps = by_cell ? tiling.steps : 1, width = by_lane ? tiling.width : 1;
      const int first = call.rows_in_lanes ? width : steps, pitch = (first + (first > 1)) * kVector;
      const Staged buffer = {nullptr, by_cell * (call.rows_in_lanes ? pitch : kVector),
                             by_lane * (call.rows_in_lanes ? kVector : pitch), false};
      for (int j = 0; j < count(slot); ++j) {
        entries_[place(slot, j)] = {{}, buffer, size, -1, -1, 0};
        size += steps * width / first * pitch + kVector;
      }
    }
    char* const memory = static_cast<char*>(scratch(size));
    for (int slot = 0; slot < kSlotCount; ++slot) {
      for (int j = 0; j < count(slot); ++j) {
        Entry& entry = entries_[place(slot, j)];
        entry.buffer.data = memory + entry.place_in_memory;
        entry.values = entry.buffer;
      }
    }
    if (ignores_field(call)) entries_[kField].values = {memory, 0, 0, false};
    // The result takes the buffer of the field or the cotangent, which saves room in the cache.
    const int input = call.is_given[kCotangent] ? kCotangent : kField;
    const Staged& given = entries_[input].buffer;
    Staged& out = entries_[kOut].buffer;
    if (given.cell_step == out.cell_step && given.lane_step == out.lane_step)
      out = entries_[kOut].values = given, overwritten_ = input;
  }

  static bool varies(const Axes& axes) {
    for (int axis = 0; axis < axes.count; ++axis)
      if (axes.size[axis] > 1 && axes.stride[axis]) return true;
    return false;
  }

  const Staged& operator[](int slot) const { return entries_[slot].values; }
  const Staged& of(int slot, int function) const { return entries_[place(slot, function)].values; }
  int vectors() const { return vectors_; }
  int steps() const { return steps_; }

  void start(int64_t index) {
    ++tiles_begun_;
    outer_ = index / tiling_.across;
    const int rows = tiling_.width * tiling_.rows_in_vector;
    first_lane_ = index % tiling_.across * rows;
    lanes_ = int(smaller<int64_t>(rows, call_.lanes - first_lane_));
    vectors_ = call_.rows_in_lanes ? (lanes_ + kWide - 1) / kWide : lanes_;
    read(0);
  }

  __attribute__((noinline)) void read(int64_t piece) {
    const int length = tiling_.steps * tiling_.cells_in_vector;
    first_cell_ = piece * length;
    cells_ = int(smaller<int64_t>(length, call_.cells - first_cell_));
    steps_ = call_.rows_in_lanes ? cells_ : (cells_ + kWide - 1) / kWide;
    for (int slots = changing_ | fixed_; slots; slots &= slots - 1) {
      const int slot = __builtin_ctz(slots);
      for (int j = 0; j < count(slot); ++j) read(slot, j);
    }
    fixed_ = 0;
  }

  PINNPROJ_INLINE void write(int slot) {
    if (slot == kOut && overwritten_ >= 0) entries_[overwritten_].count = 0;
    for (int j = 0; call_.is_given[slot] && j < count(slot); ++j)
      if (of(slot, j).data == entries_[place(slot, j)].buffer.data)
        move<true>(slot, j, start_of(slot, j));
  }

  bool has_doubts = false;  // Whether a wary call has met a value that it does not take.

 private:
  struct Entry {
    Staged values, buffer;
    size_t place_in_memory;
    int64_t start, first_cell;  // With `count`, they identify the values that are staged.
    int count;
  };

  // The gradient of a plain shift does not depend on the field.
  static bool ignores_field(const GeneralCall& call) {
    const bool* has = call.is_given;
    return call.goal == Goal::kByField && call.is_uniform && !call.scales &&
           !(has[kQuadratic] || has[kLower] || has[kUpper]);
  }

  static bool is_row_result(int slot) { return slot == kByLinear || slot == kByQuadratic; }
  static int place(int slot, int function) { return slot + function * (kSlotCount - kBasis); }
  int count(int slot) const { return slot >= kBasis ? call_.functions : 1; }

  int64_t start_of(int slot, int function) const {
    const Operand& operand = call_.operands[slot];
    return offset_of(operand.outer, outer_) + first_lane_ * operand.lane_stride +
           function * call_.function_stride[slot];
  }

  // Points to the operand's own memory, if that holds this tile in whole vectors.
  bool use_in_place(int slot, int64_t start, Entry& entry) const {
    // More cells than this, a large power of two apart, would push each other out of the cache.
    constexpr int kMostStreams = 8;
    const Operand& operand = call_.operands[slot];
    const bool is_float = operand.storage == Storage::kFloat32;
    const int64_t stride = entry.buffer.cell_step ? operand.cells.stride[0] : 0;
    const bool is_in_order =
        call_.rows_in_lanes
            ? operand.lane_stride == 1 && lanes_ % kWide == 0 && (!stride || cells_ <= kMostStreams)
            : stride == 1 && cells_ % kWide == 0;
    // What all rows share is converted only once, if it goes into its buffer.
    const bool is_shared = !entry.buffer.lane_step && tiling_.pieces == 1;
    if (!is_in_order || is_shared || operand.cells.count > 1 ||
        !(is_float || operand.storage == Storage::kFloat64))
      return false;
    const int64_t size = is_float ? 4 : 8;
    entry.values = {static_cast<char*>(operand.data) + (start + first_cell_ * stride) * size,
                    stride * tiling_.cells_in_vector * size,
                    operand.lane_stride * tiling_.rows_in_vector * size, is_float};
    return true;
  }

  void read(int slot, int function) {
    Entry& entry = entries_[place(slot, function)];
    const Staged& values = entry.values;
    const int64_t start = start_of(slot, function);
    const int64_t first = varies(call_.operands[slot].cells) ? first_cell_ : 0;
    const int cells = entry.buffer.cell_step ? cells_ : 1,
              lanes = entry.buffer.lane_step ? lanes_ : 1;
    if (entry.start == start && entry.first_cell == first && entry.count == cells * lanes) return;
    entry.start = start, entry.first_cell = first, entry.count = cells * lanes;
    if (!use_in_place(slot, start, entry)) {
      entry.values = entry.buffer;
      if (slot == kOut || is_row_result(slot)) return;
      move<false>(slot, function, start);
      // Spare lanes repeat the last row or cell, so that they ask nothing new of the solver.
      const int used = call_.rows_in_lanes ? lanes : cells;
      for (int line = 0; used % kWide && line < (call_.rows_in_lanes ? cells : lanes); ++line) {
        double* const own = call_.rows_in_lanes ? values.doubles(line) : values.doubles(0, line);
        const bool is_left_out = slot == kMask && !call_.rows_in_lanes;
        for (int i = used; i % kWide; ++i) own[i] = is_left_out ? 0 : own[used - 1];
      }
    }
    if (!call_.is_wary || !(slot == kWeight || slot == kAlong || slot == kBasis)) return;
    const Operand& operand = call_.operands[slot];
    if (tiles_begun_ > 1 && !operand.lane_stride && !varies(operand.outer)) return;
    const Wide least = splat(slot == kBasis ? -__DBL_MAX__ : 0), most = splat(__DBL_MAX__);
    Wide doubts = {};
    for (int step = 0; step < (values.cell_step ? steps_ : 1); ++step) {
      for (int vector = 0; vector < (values.lane_step ? vectors_ : 1); ++vector) {
        const Wide value = values.get(step, vector);
        doubts = (value >= least) & (value <= most) ? doubts : most;
      }
    }
    has_doubts |= sum_lanes<double>(doubts) > 0;
  }

  template <bool Writes>
  __attribute__((noinline)) void move(int slot, int function, int64_t start) const {
    const Operand& operand = call_.operands[slot];
    const Staged& values = of(slot, function);
    const int cells = values.cell_step ? cells_ : 1, lanes = values.lane_step ? lanes_ : 1;
    const Axes& axes = operand.cells;
    const int64_t ahead = tiling_.pieces > 1 ? cells * axes.stride[0] : lanes * operand.lane_stride;
    with_storage(operand, [&](auto* data) {
      for (int done = 0; done < cells;) {
        const int64_t cell = first_cell_ + done;
        const int run = int(smaller<int64_t>(cells - done, axes.size[0] - cell % axes.size[0]));
        auto* const array = data + start + offset_of(axes, cell);
        if constexpr (!Writes || sizeof *data > 1) {
          if (call_.rows_in_lanes)
            move_patch<Writes>(
                array, values.doubles(done),
                {lanes, run, operand.lane_stride, axes.stride[0], values.cell_step / 8, ahead});
          else
            move_patch<Writes>(
                array, values.doubles(0) + done,
                {run, lanes, axes.stride[0], operand.lane_stride, values.lane_step / 8, ahead});
        }
        done += run;
      }
    });
  }

  const GeneralCall& call_;
  const Tiling& tiling_;
  Entry entries_[kBasis + kMostFunctions * (kSlotCount - kBasis)];
  int changing_ = 0, fixed_ = 0;  // A bit for each slot that is read for every piece, or only once.
  int overwritten_ = -1;
  int64_t tiles_begun_ = 0, outer_ = 0, first_lane_ = 0, first_cell_ = 0;
  int lanes_ = 0, cells_ = 0, steps_ = 0, vectors_ = 0;
};

}  // namespace
}  // namespace pinnproj
