// Linear targets, met by a shift along the functions: the search for it, and its gradients.
//
// The multipliers maximise a concave function that is quadratic while the same cells stay clipped.
// Newton's method finds them. A step that overshoots is shortened inside a bracket. Too few cells
// may be free to give a step, so the matrix gains that of all cells, divided by a growing stride.
#pragma once

#include "projection/general_rows.hpp"

namespace pinnproj {
namespace {

// ops/kernels/_general.py says what these mean.
constexpr int kMostPasses = 1000, kPatience = 100, kLongPatience = 400;
constexpr double kSettled = 1e-12, kNearlySettled = 1e-9, kOvershoot = 1e-3;
constexpr double kShareOfField = 1e-15, kLaterShareOfField = 1e-3;
constexpr double kFirstStride = 1e3, kLongestStride = 1e12, kLeastDamped = 1e4,
                 kBeyondBounds = 1e200;

template <int K, bool Weighted, bool Bounded>
class Shift {
  using Cell = typename Rows<K, Weighted>::Cell;
  static constexpr int N = Rows<K, Weighted>::N;

  // The multipliers in two parts, so that a result far smaller than the field keeps its digits.
  struct Map {
    Wide base[N], rest[N];
  };

  struct Image {
    Wide y;
    Flags is_low, is_high, is_free;
  };

 public:
  explicit Shift(Rows<K, Weighted>& rows) : rows_(rows), call_(rows.call) {
    for (Slot slot : {kWeight, kMask, kAlong, kBasis}) {
      const Operand& operand = call_.operands[slot];
      varies_by_row_ |= operand.lane_stride || Tile::varies(operand.outer);
    }
  }

  // Each of these returns the rows that cannot meet their targets.
  PINNPROJ_INLINE Flags project() {
    Map map;
    const Flags has_failed = search(map);
    rows_.write([&](const Cell& cell) { return cell.counted(image(cell, map).y, cell.given); });
    return has_failed;
  }

  PINNPROJ_INLINE Flags pull_back() {
    const Goal goal = call_.goal;
    Map map;
    if (Bounded || goal != Goal::kByField) {
      search(map);
    } else {
      factor_all_cells();
      for (int j = 0; j < k(); ++j) map.base[j] = map.rest[j] = Wide{};
    }
    // The first sums become the gradients of the targets.
    Wide sums[N + triangle(N)];
    const auto add = [&](const Cell& cell, Wide* sum) __attribute__((always_inline)) {
      const Wide a = Bounded ? (image(cell, map).is_free ? cell.a : Wide{}) : cell.a;
      const Wide g = Bounded || Weighted ? (a != 0 ? a * cell[kCotangent] : a) : cell[kCotangent];
      for (int j = 0; j < k(); ++j) sum[j] += cell.b[j] * g;
      if (Bounded) add_gram(cell, a, sum + k());
    };
    rows_.template add_up<N + Bounded * triangle(N)>(sums, k() + Bounded * triangle(k()), add);
    Factor<N> free;
    if (Bounded) free.set(sums + k(), k());
    (Bounded ? free : all_).solve(sums, k());
    for (int j = 0; j < k(); ++j) rows_.set(kByLinear, j, sums[j]);

    rows_.write([&](const Cell& cell) {
      const Wide g = cell[kCotangent], pull = cell.mix(sums), by_y = g - cell.w * pull, zero = {};
      const Image at = image(cell, map);
      if (goal == Goal::kByField) return cell.counted(at.is_free ? by_y : zero, g);
      if (goal == Goal::kByWeight) return cell.counted(-at.y * pull);
      if (goal == Goal::kByLower) return cell.counted(at.is_low ? by_y : zero);
      if (goal == Goal::kByUpper) return cell.counted(at.is_high & ~at.is_low ? by_y : zero);
      const Wide shift = cell.mix(map.base) + cell.mix(map.rest);
      return cell.counted(at.is_free & (magnitude(shift) < kBeyondBounds) ? by_y * shift : zero);
    });
    return Flags{};
  }

 private:
  PINNPROJ_INLINE int k() const { return rows_.k(); }

  PINNPROJ_INLINE Image image(const Cell& cell, const Map& map) const {
    Wide z = cell.u + cell.a * cell.mix(map.base);
    if (Bounded || has_rest_) z += cell.a * cell.mix(map.rest);
    if (!Bounded) return {z, Flags{}, Flags{}, ~Flags{}};
    const Wide low = cell[kLower], high = cell[kUpper], raised = z < low ? low : z;
    return {raised > high ? high : raised, z <= low, z >= high, ~((z <= low) | (z >= high))};
  }

  PINNPROJ_INLINE void add_gram(const Cell& cell, Wide along, Wide* gram) const {
    for (int i = 0; i < k(); ++i) {
      const Wide weighted = cell.w * along * cell.b[i];
      for (int j = 0; j <= i; ++j) gram[triangle(i, j)] += weighted * cell.b[j];
    }
  }

  // The matrix with no cell clipped, which most calls share among all their rows.
  PINNPROJ_INLINE void factor_all_cells() {
    if (is_factored_) return;
    Wide gram[triangle(N)];
    const auto add = [&](const Cell& cell, Wide* sum) { add_gram(cell, cell.a, sum); };
    rows_.template add_up<triangle(N)>(gram, triangle(k()), add);
    for (int i = 0; i < triangle(k()); ++i) whole_[i] = gram[i];
    all_.set(gram, k());
    is_factored_ = !varies_by_row_;
    is_solved_at_once_ = !Bounded && !is_wide_ && !any(all_.is_delicate);
  }

  PINNPROJ_INLINE Flags search(Map& map) {
    factor_all_cells();
    const Wide zero = {};
    Wide totals[N], targets[N];
    const auto add = [&](const Cell& cell, Wide* sum) __attribute__((always_inline)) {
      for (int j = 0; j < k(); ++j) sum[j] += cell.w * cell.u * cell.b[j];
    };
    rows_.template add_up<N>(totals, k(), add);
    Flags is_spoilt = {}, is_off = {};
    for (int j = 0; j < k(); ++j) {
      targets[j] = rows_.of_row(kLinear, j);
      const Wide gap = targets[j] - totals[j];
      map.base[j] = gap + 0 * gap, map.rest[j] = zero;
      is_spoilt |= map.base[j] != map.base[j], is_off |= gap != 0;
    }
    all_.solve(map.base, k());
    has_rest_ = false;
    if (is_solved_at_once_) return Flags{};
    Flags is_done = is_spoilt, has_failed = {};
    if constexpr (Bounded)
      has_failed = meet_ends(targets[0], map, is_done);
    else if (!K && call_.tolerance == __builtin_inf())
      is_done |= all_.is_singular;  // Such a row cannot move, and may miss its target.
    if constexpr (!Bounded) is_done |= ~is_off | (is_wide_ ? Flags{} : ~all_.is_delicate);
    return any(~is_done) ? has_failed | refine(targets, map, is_done) : has_failed;
  }

  // Checks the bounds. Without a basis, a target at an end of its range puts each cell on a bound.
  PINNPROJ_INLINE Flags meet_ends(Wide target, Map& map, Flags& is_done) {
    const Wide zero = {};
    const auto add = [&](const Cell& cell, Wide* sum) __attribute__((always_inline)) {
      const Wide low = cell[kLower], high = cell[kUpper];
      const Flags is_sound = (low <= high) & (low < __builtin_inf()) & (high > -__builtin_inf());
      const Wide held = larger(low, smaller(high, cell.u));
      sum[0] += cell.counted(is_sound ? zero : zero + 1);
      sum[1] += cell.w > 0 ? cell.w * (cell.a > 0 ? low : held) : zero;
      sum[2] += cell.w > 0 ? cell.w * (cell.a > 0 ? high : held) : zero;
      if (Weighted) sum[3] += (cell.w > 0) & (cell.a <= 0) ? cell.w * magnitude(held) : zero;
    };
    Wide sums[4];
    if (has_ends_) {
      for (int i = 0; i < 4; ++i) sums[i] = ends_[i];
    } else {
      rows_.template add_up<4>(sums, 4, add);
      for (int i = 0; i < 4; ++i) ends_[i] = sums[i];
      has_ends_ = shares_ends();
    }
    const auto [unsound, least, most, fixed] = sums;
    Flags has_failed = unsound > 0;
    if constexpr (!K) {
      const Wide slack = call_.tolerance * (magnitude(target) + fixed);
      const Flags is_at_end = ~is_done & ((target <= least) | (target >= most));
      const Wide beyond = target <= least ? zero - kBeyondBounds : zero + kBeyondBounds;
      has_failed |= ~is_done & ((target < least - slack) | (target > most + slack));
      map.rest[0] = is_at_end & ~all_.is_singular ? beyond : zero;
      is_done |= is_at_end;
    }
    is_done |= has_failed;
    return has_failed;
  }

  bool shares_ends() const {
    for (Slot slot : {kLower, kUpper})
      if (call_.operands[slot].lane_stride || Tile::varies(call_.operands[slot].outer))
        return false;
    return !varies_by_row_ && !call_.is_given[kAlong];
  }

  // Newton's steps for the rows that are not done. It returns those that never are.
  PINNPROJ_INLINE Flags refine(const Wide* targets, Map& map, Flags is_done) {
    const Wide zero = {}, infinity = zero + __builtin_inf();
    // The line that is being searched: the place on it, the bracket, and the slope at its start.
    Wide direction[N], at = zero, low = zero, high = infinity, first_slope = zero;
    Wide stride = zero + (K ? kFirstStride : 0.125);
    for (int j = 0; j < k(); ++j) direction[j] = zero;
    has_rest_ = true;
    for (int pass = 0; pass < (Bounded ? kMostPasses : 8) && any(~is_done); ++pass) {
      const bool is_patient = pass < (Bounded ? kPatience : 2);
      const double share = is_patient ? kShareOfField : kLaterShareOfField;
      Wide sums[2 * N + triangle(N)];
      const auto add = [&](const Cell& cell, Wide* sum) __attribute__((always_inline)) {
        const Image found = image(cell, map);
        const Wide y = cell.w * cell.counted(found.y);
        const Wide noise = found.is_free ? cell.w * share * magnitude(cell.u) : zero;
        for (int j = 0; j < k(); ++j) {
          sum[j] += y * cell.b[j];
          sum[k() + j] += (magnitude(y) + noise) * magnitude(cell.b[j]);
        }
        if (Bounded) add_gram(cell, found.is_free ? cell.a : zero, sum + 2 * k());
      };
      rows_.template add_up<2 * N + Bounded * triangle(N)>(sums, 2 * k() + Bounded * triangle(k()),
                                                           add);
      const Wide* const gram = sums + 2 * k();
      double allowed = is_patient || !(Bounded && K) ? kSettled : kNearlySettled;
      if (Bounded ? K && pass >= kLongPatience : !is_patient)
        allowed = larger(allowed, call_.tolerance);
      Wide step[N], slope = zero;
      Flags is_settled = ~Flags{};
      for (int j = 0; j < k(); ++j) {
        step[j] = targets[j] - sums[j];
        slope += direction[j] * step[j];
        is_settled &= magnitude(step[j]) <= allowed * (sums[k() + j] + magnitude(targets[j]));
      }
      if constexpr (Bounded) {
        Wide matrix[triangle(N)];
        const Wide next_stride = high < infinity ? stride : 8 * stride;
        const Flags is_damped = K ? ~Flags{} : gram[0] == 0;
        Wide damping = zero + 1;
        for (int j = 0; K && j < k(); ++j) {
          const Wide share = kLeastDamped * gram[triangle(j, j)] / whole_[triangle(j, j)];
          damping = (share > 0) & (share < damping) ? share : damping;
        }
        damping = any(is_damped) ? (is_damped ? damping / next_stride : zero) : zero;
        for (int i = 0; i < triangle(k()); ++i) matrix[i] = gram[i] + damping * whole_[i];
        Factor<N> free;
        free.set(matrix, k());
        free.solve(step, k());
        // Nothing checks the last step, so it is left out if it could free other cells.
        const Flags is_safe = K ? Flags{} : gram[0] > kNearlyDependent * whole_[0];
        for (int j = 0; j < k(); ++j) step[j] = is_settled & ~is_safe ? zero : step[j];
      } else {
        all_.solve(step, k());
      }

      const Flags overshoots = slope < -kOvershoot * first_slope;
      Flags stays =
          ~is_settled & ~is_done & (overshoots | ((high < infinity) & (slope > first_slope / 2)));
      Wide next = zero;
      if (Bounded && any(stays)) {
        Wide curvature = zero;
        for (int i = 0; i < k(); ++i)
          for (int j = 0; j <= i; ++j)
            curvature += (1 + (i != j)) * direction[i] * gram[triangle(i, j)] * direction[j];
        low = overshoots ? low : at, high = overshoots ? at : high;
        const Wide newton = at + slope / curvature;
        // A step can be too long by many powers of ten, so a wide bracket is halved in those.
        Wide middle = 4 * low < high ? square_root(low * high) : (low + high) / 2;
        middle = low == 0 ? high * smaller(zero + 0.5, 2 * high) : middle;
        next = (low < newton) & (newton < high) ? newton : middle;
        stays &= (low < next) & (next < high);
      } else {
        stays = Flags{};
      }
      Wide new_slope = zero;
      for (int j = 0; j < k(); ++j) {
        new_slope += step[j] * (targets[j] - sums[j]);
        const Wide rest = map.rest[j] + (stays ? (next - at) * direction[j] : step[j]);
        // The last step leaves the base alone, since another base would round differently.
        const Wide base = is_settled ? map.base[j] : map.base[j] + rest;
        map.rest[j] = is_done ? map.rest[j] : rest - (base - map.base[j]);
        map.base[j] = is_done ? map.base[j] : base;
        direction[j] = stays ? direction[j] : step[j];
      }
      first_slope = stays ? first_slope : new_slope;
      stride = high < infinity ? stride : 8 * stride;
      if (K) stride = smaller(stride, zero + kLongestStride);
      at = stays ? next : zero + 1, low = stays ? low : zero, high = stays ? high : infinity;
      is_done |= is_settled;
    }
    return ~is_done;
  }

  Rows<K, Weighted>& rows_;
  const GeneralCall& call_;
  const bool is_wide_ = call_.operands[kField].storage == Storage::kFloat64 ||
                        call_.operands[kOut].storage == Storage::kFloat64;
  bool varies_by_row_ = false, is_factored_ = false, has_ends_ = false, has_rest_ = false;
  bool is_solved_at_once_ = false;  // One solve gives all the digits of the result.
  Factor<N> all_;
  Wide whole_[triangle(N)], ends_[4];
};

}  // namespace
}  // namespace pinnproj
