// A quadratic target or a factor, on short rows: y = (u - centre) * scale + level.
#pragma once

#include "projection/general_rows.hpp"

namespace pinnproj {
namespace {

template <bool Weighted>
class Scale {
  using Cell = typename Rows<0, Weighted>::Cell;

  struct Map {
    Wide centre, remainder;  // The second is what rounding took from the mean.
    Wide scale, level, volume;
    Wide spread;  // The sum of w (u - centre)^2, or for a factor that of w u.
    Flags is_replaced, has_failed;
  };

 public:
  explicit Scale(Rows<0, Weighted>& rows) : rows_(rows), call_(rows.call) {}

  PINNPROJ_INLINE Flags project() {
    const Map map = find();
    rows_.write([&](const Cell& cell) {
      return cell.counted(centred(cell, map) * map.scale + map.level, cell.given);
    });
    return map.has_failed;
  }

  PINNPROJ_INLINE Flags pull_back() {
    const Map map = find();
    const Wide zero = {};
    Wide sums[2];
    rows_.template add_up<2>(sums, 2, [&](const Cell& cell, Wide* sum) {
      const Wide g = cell.counted(cell[kCotangent]);
      sum[0] += g, sum[1] += g * centred(cell, map);
    });
    const Flags is_centred = (map.volume > 0) & (Flags{} - is_centred_);
    const Wide mean = is_centred ? sums[0] / map.volume : zero;
    const Wide along = map.spread != 0 ? sums[1] / map.spread : zero;
    // The scale has no derivative where the target variance is zero; zero keeps training finite.
    const Wide by_quadratic = call_.scales ? zero : map.scale != 0 ? along / (2 * map.scale) : zero;
    const Wide by_linear = call_.scales ? along : mean - 2 * map.level * by_quadratic;
    rows_.set(kByLinear, 0, by_linear), rows_.set(kByQuadratic, 0, by_quadratic);
    // A replaced row is differentiated as if it had come in at its final size.
    const Wide gain = map.is_replaced ? zero + 1 : map.scale;
    const Wide slope = call_.scales ? zero : along, offset = call_.scales ? along : mean;
    rows_.write([&](const Cell& cell) {
      const Wide g = cell[kCotangent], z = centred(cell, map), y = z * map.scale + map.level;
      if (call_.goal == Goal::kByWeight) return cell.counted(-y * (by_linear + by_quadratic * y));
      return cell.counted(gain * (g - cell.w * (offset + slope * z)), g);
    });
    return Flags{};
  }

 private:
  PINNPROJ_INLINE Wide value(const Cell& cell, const Map& map) const {
    return has_replaced_ ? (map.is_replaced ? cell[kFallback] : cell.u) : cell.u;
  }

  PINNPROJ_INLINE Wide centred(const Cell& cell, const Map& map) const {
    return value(cell, map) - map.centre - map.remainder;
  }

  // Sets the volume, the centre and the spread.
  PINNPROJ_INLINE void measure(Map& map) {
    const Wide zero = {};
    Wide sums[2];
    rows_.template add_up<2>(sums, 2, [&](const Cell& cell, Wide* sum) {
      sum[0] += cell.w, sum[1] += cell.w * value(cell, map);
    });
    map.volume = sums[0], map.spread = sums[1], map.centre = map.remainder = zero;
    if (call_.scales) return;
    const Wide inverse = is_centred_ ? (map.volume > 0 ? 1 / map.volume : zero) : zero;
    map.centre = sums[1] * inverse;
    rows_.template add_up<2>(sums, 2, [&](const Cell& cell, Wide* sum) {
      const Wide near = value(cell, map) - map.centre;
      sum[0] += cell.w * near, sum[1] += cell.w * near * near;
    });
    map.remainder = sums[0] * inverse, map.spread = sums[1] - sums[0] * map.remainder;
  }

  PINNPROJ_INLINE Flags is_constant(const Map& map) const {
    return (map.spread <= 0x1p-102 * map.centre * map.centre * map.volume) &
           (map.centre * map.centre < __builtin_inf());
  }

  PINNPROJ_INLINE Map find() {
    const Wide zero = {}, one = zero + 1;
    Wide linear = call_.is_given[kLinear] ? rows_.of_row(kLinear) : zero;
    Wide quadratic = rows_.of_row(kQuadratic);
    linear += 0 * linear, quadratic += 0 * quadratic;  // An infinite target spoils its own row.
    Map map = {};
    has_replaced_ = false;
    measure(map);
    const Flags is_empty = map.volume == 0;
    if (call_.scales) {
      map.scale = (map.spread == 0 ? one + linear : linear / map.spread) + 0 * map.spread;
      map.has_failed = (map.spread == 0) & (magnitude(linear) > 0);
    } else {
      map.level = linear / map.volume;
      Wide wanted = quadratic - linear * map.level;
      wanted = magnitude(wanted) < 0x1p-49 * quadratic ? zero : wanted;
      const Wide slack = call_.tolerance * quadratic;
      // A row of zero variance has no nearest point, so it falls back to a ramp or a constant.
      map.is_replaced = is_constant(map) & (wanted > 0) & ~is_empty;
      has_replaced_ = any(map.is_replaced);
      if (has_replaced_) measure(map);
      const Flags is_flat = is_constant(map);
      map.has_failed = (quadratic < 0) | (wanted < -slack) | (is_flat & (wanted > slack));
      map.scale = square_root((wanted < 0 ? zero : wanted) / map.spread) + 0 * map.spread;
      map.scale = is_flat ? 0 * wanted : map.scale;
      map.is_replaced &= ~is_flat;
    }
    const Flags asks = (magnitude(linear) > 0) | (magnitude(quadratic) > 0);
    map.has_failed = is_empty ? asks : map.has_failed;
    map.scale = is_empty ? one : map.scale, map.level = is_empty ? zero : map.level;
    map.spread = is_empty ? zero : map.spread;
    return map;
  }

  Rows<0, Weighted>& rows_;
  const GeneralCall& call_;
  const bool is_centred_ = call_.is_given[kLinear] && !call_.scales;
  bool has_replaced_ = false;
};

}  // namespace
}  // namespace pinnproj
