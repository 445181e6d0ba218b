// Sums over the cells of a vector of rows, and writing those cells, for the general map.
#pragma once

#include "projection/gram.hpp"
#include "projection/rounding.hpp"
#include "projection/tile.hpp"

namespace pinnproj {
namespace {

// K is the number of functions, or zero without a basis. kMostFunctions stands for any number.
// Without `Weighted`, all cells count alike, a row is one piece, and the result is no half.
template <int K, bool Weighted>
class Rows {
 public:
  static constexpr int N = K ? K : 1;

  // A cell that does not count has zeros in all but `given`.
  struct Cell {
    Wide given, u, w, a, b[N];
    Flags counts;
    const Rows& rows;
    int64_t step;
    int turn;  // Which of two sets of sums it adds to, so that neither waits.

    PINNPROJ_INLINE Cell(const Rows& rows, int64_t step, int turn)
        : rows(rows), step(step), turn(turn) {}

    PINNPROJ_INLINE Wide operator[](Slot slot) const {
      return rows.tile[slot].get(step, rows.vector);
    }
    PINNPROJ_INLINE Wide counted(Wide value, Wide otherwise = Wide{}) const {
      return Weighted ? (counts ? value : otherwise) : value;
    }
    // The functions, combined with these factors.
    PINNPROJ_INLINE Wide mix(const Wide* factors) const {
      Wide sum = b[0] * factors[0];
      for (int j = 1; j < rows.k(); ++j) sum += b[j] * factors[j];
      return sum;
    }
  };

  // With `shared` memory, all threads work on the same rows, and each takes some of their chunks.
  Rows(const GeneralCall& call, const Tiling& tiling, Wide* shared)
      : call(call), tile(call, tiling), tiling_(tiling), shared_(shared) {}

  PINNPROJ_INLINE int k() const { return K == kMostFunctions ? call.functions : N; }

  PINNPROJ_INLINE Wide of_row(Slot slot, int function = 0) const {
    return tile.of(slot, function).get(0, vector);
  }
  PINNPROJ_INLINE void set(Slot slot, int function, Wide value) const {
    tile.of(slot, function).set(0, vector, value);
  }

  // Fills `count` sums, of at most Most, with what add(cell, sums) adds for each cell.
  template <int Most, class Add>
  PINNPROJ_INLINE void add_up(Wide* sums, int count, Add add) {
    if (Weighted && tiling_.pieces > 1) {
      Wide totals[Most];
      add_up_pieces<Most>(totals, count, add);
      for (int i = 0; i < count; ++i) sums[i] = totals[i];
    } else {
      add_up_piece<Most>(sums, count, add);
    }
    if (!call.rows_in_lanes)
      for (int i = 0; i < count; ++i) sums[i] = sum_in_each_lane(sums[i]);
  }

  // Writes value(cell) for each cell.
  template <class Value>
  PINNPROJ_INLINE void write(Value value) {
    if (!call.is_given[kOut]) return;
    if (Weighted && (tiling_.pieces > 1 || is_rounded_)) return write_pieces(value);
    const Staged out = tile[kOut];
    visit_cells([&](const Cell& cell) { out.set(cell.step, vector, value(cell)); });
  }

  const GeneralCall& call;
  Tile tile;
  int64_t vector = 0;  // Which of the tile's vectors of rows is meant.

 private:
  template <class Visit>
  PINNPROJ_INLINE void visit_cells(Visit visit) const {
    const int64_t steps = tile.steps(), at = vector;
    const Staged field = tile[kField], weight = tile[kWeight];
    const Wide zero = {}, one = zero + 1, unit = weight.get(0, 0);
    const auto visit_step = [&](int64_t step, int turn) __attribute__((always_inline)) {
      const Wide given = field.get(step, at);
      Cell cell(*this, step, turn);
      cell.given = cell.u = given, cell.w = unit, cell.a = one, cell.counts = ~Flags{};
      if constexpr (Weighted) {
        // A value that is not finite would spoil the sums even with a weight of zero.
        const Wide w = weight.get(step, at);
        cell.counts = (cell[kMask] > 0) & ((w > 0) | (given - given == 0));
        cell.u = cell.counted(given), cell.a = cell.counted(cell[kAlong]);
        cell.w = cell.counted(w > 0 ? w : zero);
      }
      for (int j = 0; j < k(); ++j)
        cell.b[j] = K ? cell.counted(tile.of(kBasis, j).get(step, at)) : one;
      visit(cell);
    };
    int64_t step = 0;
    for (; !Weighted && step + 4 <= steps; step += 4) {
      PINNPROJ_UNROLL
      for (int i = 0; i < 4; ++i) visit_step(step + i, i % 2);
    }
    for (; step < steps; ++step) visit_step(step, 0);
  }

  template <int Most, class Add>
  PINNPROJ_INLINE void add_up_piece(Wide* sums, int count, Add add) const {
    Wide others[Weighted ? 1 : Most] = {};
    for (int i = 0; i < count; ++i) sums[i] = Wide{};
    visit_cells([&](const Cell& cell)
                    __attribute__((always_inline)) { add(cell, cell.turn ? others : sums); });
    for (int i = 0; !Weighted && i < count; ++i) sums[i] += others[i];
  }

  template <class Visit>
  PINNPROJ_INLINE void for_each_piece(int64_t chunk, Visit visit) {
    const int64_t end = smaller(tiling_.pieces, (chunk + 1) * kPiecesInChunk);
    for (int64_t piece = chunk * kPiecesInChunk; piece < end; ++piece) {
      if (tiling_.pieces > 1) tile.read(piece);
      visit();
    }
  }

  // This thread's chunks.
  int64_t first_chunk(int after = 0) const {
    return tiling_.chunks * (shared_ ? thread_number() + after : after) /
           (shared_ ? thread_count() : 1);
  }

  template <int Most, class Add>
  __attribute__((noinline, flatten)) void add_up_pieces(Wide* totals, int count, Add add) {
    for (int i = 0; i < count; ++i) totals[i] = Wide{};
    for (int64_t chunk = first_chunk(), end = first_chunk(1); chunk < end; ++chunk) {
      Wide own[Most] = {};
      for_each_piece(chunk, [&] {
        Wide sums[Most];
        add_up_piece<Most>(sums, K == kMostFunctions ? count : Most, add);
        for (int i = 0; i < (K == kMostFunctions ? count : Most); ++i) own[i] += sums[i];
      });
      for (int i = 0; i < count; ++i)
        shared_ ? shared_[chunk * count + i] = own[i] : totals[i] += own[i];
    }
    if (!shared_) return;
#pragma omp barrier
    for (int64_t chunk = 0; chunk < tiling_.chunks; ++chunk)
      for (int i = 0; i < count; ++i) totals[i] += shared_[chunk * count + i];
#pragma omp barrier
  }

  // The carried error starts up to half a step off, by an amount that depends on the field.
  // Otherwise a rollout that keeps adding a small shift would give it to the same few cells.
  Wide first_carry(const HalfFormat<double>& half) const {
    Wide size = {}, hash = {};
    visit_cells([&](const Cell& cell) {
      size += cell.w * magnitude(cell.u), hash = hash * 0.999 + cell.u;
    });
    constexpr uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;  // A multiplier that mixes bits well.
    const Vec<uint64_t> bits = (Vec<uint64_t>)hash * kGoldenRatio;
    const Wide phase = __builtin_convertvector((bits ^ bits >> 32) * kGoldenRatio, Wide) * 0x1p-64;
    const double step = __builtin_ldexp(1.0 / tile.steps(), half.dropped_bits - 52);
    const Wide carry = (phase - 0.5) * step * size;
    return carry == carry ? carry : Wide{};
  }

  // Long rows, and results in half precision, which carry their rounding errors along the row.
  template <class Value>
  __attribute__((noinline, flatten)) void write_pieces(Value value) {
    const HalfFormat<double> half(call.operands[kOut].storage);
    for (int64_t chunk = first_chunk(), end = first_chunk(1); chunk < end; ++chunk) {
      Carry<Wide> carry = {};
      bool is_first = is_rounded_ && call.cells >= 128;  // A short row starts with no error.
      for_each_piece(chunk, [&] {
        if (is_first) carry.linear = first_carry(half);
        is_first = false;
        const Staged out = tile[kOut];
        visit_cells([&](const Cell& cell) {
          const Wide y = value(cell);
          out.set(cell.step, vector,
                  is_rounded_ ? round_balanced(half, y, cell.w, RoundingFrame<Wide>{}, carry) : y);
        });
        if (tiling_.pieces > 1) tile.write(kOut);
      });
    }
  }

  const Tiling& tiling_;
  Wide* const shared_;
  const bool is_rounded_ = call.goal == Goal::kProjection && is_half(call.operands[kOut].storage);
};

}  // namespace
}  // namespace pinnproj
