// Orders and merges the axes of whatever layout comes, into what the projection kernels take.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "common/require.hpp"
#include "projection/general.hpp"

namespace pinnproj {
namespace {

using Sizes = std::vector<int64_t>;

struct Strided {
  uintptr_t address;
  Storage storage;
  Sizes strides;  // One for each axis of the field.
};
using View = std::optional<Strided>;  // Empty for an absent operand.

struct Order {
  std::vector<int> outer, lanes, cells;  // Axis numbers, fastest first.
};

Axes merge(const Sizes& shape, const Sizes& strides, const std::vector<int>& order) {
  Axes axes;
  axes.count = 0;
  for (int axis : order) {
    const int last = axes.count - 1;
    if (last >= 0 && strides[axis] == axes.size[last] * axes.stride[last]) {
      axes.size[last] *= shape[axis];
    } else {
      axes.size[axes.count] = shape[axis];
      axes.stride[axes.count++] = strides[axis];
    }
  }
  if (!axes.count) axes.size[0] = axes.stride[0] = axes.count = 1;
  return axes;
}

int64_t product(const Sizes& shape, const std::vector<int>& axes) {
  int64_t size = 1;
  for (int axis : axes) size *= shape[axis];
  return size;
}

// Follows the memory order of `leading`. Batch axes that are faster there than every spatial axis
// become the lanes, as far as they merge into one in all of `strides`.
Order order_axes(const Sizes& shape, const std::vector<bool>& is_spatial, bool is_complex,
                 const Sizes& leading, const std::vector<const Sizes*>& strides) {
  std::vector<int> axes;
  for (int axis = int(shape.size()) - 1; axis >= 0; --axis)
    if (shape[axis] > 1) axes.push_back(axis);
  require(axes.size() <= kMaxAxes, "a field may have at most 25 axes that are longer than one");
  // An expanded axis, of stride zero, goes last. The pair of a complex field stays first.
  std::stable_sort(axes.begin() + is_complex, axes.end(), [&](int a, int b) {
    return uint64_t(leading[a] - 1) < uint64_t(leading[b] - 1);
  });
  Order order;
  for (int axis : axes) {
    const auto continues = [&](const Sizes* of) {
      const int last = order.lanes.back();
      return (*of)[axis] == shape[last] * (*of)[last];
    };
    if (is_spatial[axis])
      order.cells.push_back(axis);
    else if (order.cells.empty() && order.outer.empty() &&
             (order.lanes.empty() || std::all_of(strides.begin(), strides.end(), continues)))
      order.lanes.push_back(axis);
    else
      order.outer.push_back(axis);
  }
  return order;
}

// A call with its operands filled in. For a complex field, the last axis of `shape` is the pair.
ProjectionCall lay_out_call(const Sizes& shape, const std::vector<int>& spatial, bool is_complex,
                            const View& field, const View& cotangent, const View& out,
                            const View& weight, const View& mask) {
  std::vector<bool> is_spatial(shape.size());
  for (int axis : spatial) is_spatial.at(axis) = true;
  Sizes row_number(shape.size()), cell_number(shape.size());
  int64_t rows = 1, cells = 1;
  for (int axis = int(shape.size()) - 1; axis >= 0; --axis) {
    int64_t& count = is_spatial[axis] ? cells : rows;
    (is_spatial[axis] ? cell_number : row_number)[axis] = count;
    count *= shape[axis];
  }
  require(field && rows && cells, "the field must not be empty");
  std::vector<const Sizes*> strides = {&row_number};
  for (const View* view : {&field, &cotangent, &out, &weight, &mask}) {
    if (!*view) continue;
    strides.push_back(&(*view)->strides);
    require(strides.back()->size() == shape.size(), "each operand needs a stride for each axis");
  }
  const Order order = order_axes(shape, is_spatial, is_complex, field->strides, strides);

  const auto lay_out = [&](const Sizes& of, uintptr_t address = 0, Storage storage = {}) {
    return Operand{reinterpret_cast<void*>(address), storage, merge(shape, of, order.outer),
                   merge(shape, of, order.cells), order.lanes.empty() ? 0 : of[order.lanes[0]]};
  };
  const auto operand = [&](const View& view) {
    return view ? lay_out(view->strides, view->address, view->storage) : Operand{};
  };
  ProjectionCall call = {};
  call.outer = product(shape, order.outer);
  call.lanes = product(shape, order.lanes);
  call.cells = product(shape, order.cells);
  call.parts = 1 + is_complex;
  call.field = operand(field);
  call.cotangent = operand(cotangent);
  call.out = operand(out);
  call.weight = operand(weight);
  call.mask = operand(mask);
  call.row_number = lay_out(row_number);
  call.cell_number = lay_out(cell_number);
  return call;
}

// The batch axes that go into the lanes: the fastest long run that merges in every operand.
std::vector<int> choose_lanes(const Sizes& shape, const std::vector<int>& batch,
                              const std::vector<Sizes>& strides) {
  constexpr int64_t kLongEnough = 16;
  std::vector<int> best, run;
  for (int axis : batch) {
    const auto continues = [&](const Sizes& of) {
      return of[axis] == shape[run.back()] * of[run.back()];
    };
    if (!run.empty() && !std::all_of(strides.begin(), strides.end(), continues)) {
      if (product(shape, best) >= kLongEnough) break;
      run.clear();
    }
    run.push_back(axis);
    if (product(shape, run) > product(shape, best)) best = run;
  }
  return best;
}

// Each view has a first stride over the functions, and then one for each axis of `shape`.
GeneralCall lay_out_general(const Sizes& shape, const std::vector<int>& spatial,
                            const std::vector<View>& views) {
  static const double kZero = 0, kOne = 1, kLeast = -__builtin_inf(), kMost = __builtin_inf();
  constexpr int64_t kLongRow = 128;
  require(views.size() == kSlotCount, "each slot needs an operand, or None");
  std::vector<Sizes> strides;
  for (const View& view : views) {
    require(!view || view->strides.size() == shape.size() + 1, "each axis needs a stride");
    strides.push_back(view ? Sizes(view->strides.begin() + 1, view->strides.end())
                           : Sizes(shape.size()));
  }
  std::vector<bool> is_spatial(shape.size());
  for (int axis : spatial) is_spatial.at(axis) = true;
  const Sizes& leading = strides[views[kOut] ? kOut : kField];
  Order order = order_axes(shape, is_spatial, false, leading, {});
  std::vector<int> batch = order.lanes;
  batch.insert(batch.end(), order.outer.begin(), order.outer.end());

  GeneralCall call = {};
  call.cells = product(shape, order.cells);
  const bool rows_interleave = product(shape, order.lanes) >= 4;
  order.lanes = choose_lanes(shape, batch, strides);
  // A row that lies in many short runs, as a block does, is slow to read along its cells.
  const int64_t run = merge(shape, leading, order.cells).size[0];
  const bool is_scattered = run < kLongRow / 2 && run % 8 && product(shape, order.lanes) >= 8;
  call.rows_in_lanes = call.cells < kLongRow || rows_interleave || is_scattered;
  order.outer.clear();
  for (int axis : batch)
    if (!std::count(order.lanes.begin(), order.lanes.end(), axis)) order.outer.push_back(axis);
  call.outer = product(shape, order.outer);
  call.lanes = product(shape, order.lanes);
  for (int slot = 0; slot < kSlotCount; ++slot) {
    const View& view = views[slot];
    const bool is_factor = slot == kWeight || slot == kMask || slot == kAlong || slot == kFallback;
    const double* absent = is_factor        ? &kOne
                           : slot == kLower ? &kLeast
                           : slot == kUpper ? &kMost
                                            : &kZero;
    const Sizes& of = strides[slot];
    call.operands[slot] = {reinterpret_cast<void*>(view ? view->address : uintptr_t(absent)),
                           view ? view->storage : Storage::kFloat64, merge(shape, of, order.outer),
                           merge(shape, of, order.cells),
                           order.lanes.empty() ? 0 : of[order.lanes[0]]};
    call.is_given[slot] = bool(view);
    call.function_stride[slot] = view ? view->strides[0] : 0;
  }
  return call;
}

}  // namespace
}  // namespace pinnproj
