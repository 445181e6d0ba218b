// Reading and writing a field of any layout and precision, a cache-sized block at a time.
//
// A block holds some cells of a group of rows, as cell * pitch + lane. Where memory already looks
// like that it is used in place. Anything else passes through a small buffer, never a whole copy.
#pragma once

#include "common/half.hpp"
#include "projection/call.hpp"

namespace pinnproj {
namespace {

constexpr int kStripVectors = 4;
constexpr int kStrip = kStripVectors * kLanes<double>;  // Elements that the kernels take at once.
constexpr int kMaxPeriod = 256, kBlock = 1024;

using Wide = Vec<double>;
constexpr int kWide = kLanes<double>;

PINNPROJ_INLINE Wide widen(const double* source) { return load(source); }

// From float or either half.
template <class S>
PINNPROJ_INLINE Wide widen(const S* source) {
  const Floats<kWide> narrow = load_floats<kWide>(source);
  // GCC 12 splits the generic conversion into halves.
#if defined(__AVX512F__)
  return _mm512_maskz_cvtps_pd(0xff, narrow);
#elif defined(__AVX2__)
  return _mm256_cvtps_pd(narrow);
#else
  return __builtin_convertvector(narrow, Wide);
#endif
}

inline int64_t offset_of(const Axes& axes, int64_t position) {
  if (axes.count == 1) return position * axes.stride[0];
  int64_t offset = 0;
  for (int axis = 0; axis < axes.count; ++axis) {
    offset += position % axes.size[axis] * axes.stride[axis];
    position /= axes.size[axis];
  }
  return offset;
}

// Rows that are processed together. Within a block, the lane of an element repeats with `period`,
// a whole number of strips, so a strip keeps the same coefficients all the way down.
struct Group {
  int64_t outer, first_lane;
  int lanes, pitch, period;

  Group(const ProjectionCall& call, int64_t index) {
    const int64_t across = (call.lanes + kMaxPeriod - 1) / kMaxPeriod;
    outer = across == 1 ? index : index / across;
    first_lane = (index - outer * across) * kMaxPeriod;
    pitch = lanes = int(smaller<int64_t>(kMaxPeriod, call.lanes - first_lane));
    period = lanes * (kStrip / smaller(lanes & -lanes, kStrip));
    if (period > kMaxPeriod) pitch = period = (lanes + kStrip - 1) / kStrip * kStrip;
  }

  static int64_t count(const ProjectionCall& call) {
    return call.outer * ((call.lanes + kMaxPeriod - 1) / kMaxPeriod);
  }

  int64_t start(const Operand& operand) const {
    return offset_of(operand.outer, outer) + first_lane * operand.lane_stride;
  }

  // Repeats one value a lane over a period.
  template <class OfLane>
  PINNPROJ_INLINE void spread(double* pattern, OfLane of_lane) const {
    if (pitch == 1) {
      const double value = of_lane(0);
      for (int i = 0; i < kStrip; ++i) pattern[i] = value;
      return;
    }
    for (int i = 0; i < pitch; ++i) pattern[i] = i < lanes ? of_lane(i) : 0;
    for (int i = pitch; i < period; ++i) pattern[i] = pattern[i - pitch];
  }

  PINNPROJ_INLINE double gather(const double* pattern, int lane) const {
    double sum = 0;
    for (int i = lane; i < period; i += pitch) sum += pattern[i];
    return sum;
  }
};

struct Block {
  const Group& group;
  int64_t first_cell;
  int cells;
  int length;  // In elements, rounded up to whole periods.

  bool is_whole() const { return length == cells * group.pitch; }

  bool is_dense(const Operand& operand) const {
    return operand.cells.count == 1 && operand.cells.stride[0] == group.pitch &&
           group.lanes == group.pitch && (group.lanes == 1 || operand.lane_stride == 1);
  }

  // Calls visit(offset, stride, cell within the block, count) for each evenly spaced run of cells.
  template <class Visit>
  PINNPROJ_INLINE void for_each_run(const Axes& axes, Visit visit) const {
    for (int done = 0; done < cells;) {
      const int64_t cell = first_cell + done;
      const int count = int(smaller<int64_t>(cells - done, axes.size[0] - cell % axes.size[0]));
      visit(offset_of(axes, cell), axes.stride[0], done, count);
      done += count;
    }
  }
};

// The few cells that do not fill a period make a last block of their own.
template <class Visit>
PINNPROJ_INLINE void for_each_block(const Group& group, int64_t begin, int64_t end, Visit visit) {
  const int step = group.period / group.pitch, most = kBlock / group.period * step;
  while (begin < end) {
    int cells = int(smaller<int64_t>(most, end - begin));
    if (cells < most && cells > step) cells -= cells % step;
    visit(Block{group, begin, cells, larger(cells, step) * group.pitch});
    begin += cells;
  }
}

template <class Visit>
PINNPROJ_INLINE void with_storage(const Operand& operand, Visit visit) {
  switch (operand.storage) {
    case Storage::kFloat32: return visit(static_cast<float*>(operand.data));
    case Storage::kFloat64: return visit(static_cast<double*>(operand.data));
    case Storage::kFloat16: return visit(static_cast<Float16*>(operand.data));
    case Storage::kBfloat16: return visit(static_cast<Bfloat16*>(operand.data));
    case Storage::kBool: return visit(static_cast<uint8_t*>(operand.data));
  }
}

template <class From, class To>
PINNPROJ_INLINE void copy_run(const From* from, int64_t from_stride, int count, To* to,
                              int64_t to_stride) {
  if (from_stride == 1 && to_stride == 1) return convert(from, count, to);
  if (from_stride == 0 && to_stride == 1) {
    const To value = To(*from);
    for (int i = 0; i < count; ++i) to[i] = value;
    return;
  }
  for (int i = 0; i < count; ++i) to[i * to_stride] = To(from[i * from_stride]);
}

// Calls copy(offset, stride, place in the block, stride there, count) until the block is covered.
template <class Copy>
PINNPROJ_INLINE void transfer(const Operand& operand, const Block& block, Copy copy) {
  const Group& group = block.group;
  const int64_t start = group.start(operand);
  if (block.is_dense(operand))
    return copy(start + block.first_cell * group.pitch, 1, 0, 1, block.cells * group.pitch);
  block.for_each_run(operand.cells, [&](int64_t offset, int64_t stride, int cell, int count) {
    if (group.lanes < 8) {
      for (int lane = 0; lane < group.lanes; ++lane)
        copy(start + offset + lane * operand.lane_stride, stride, cell * group.pitch + lane,
             group.pitch, count);
    } else {
      for (int i = 0; i < count; ++i)
        copy(start + offset + i * stride, operand.lane_stride, (cell + i) * group.pitch, 1,
             group.lanes);
    }
  });
}

constexpr Storage storage_of(float*) { return Storage::kFloat32; }
constexpr Storage storage_of(double*) { return Storage::kFloat64; }
constexpr Storage storage_of(Float16*) { return Storage::kFloat16; }
constexpr Storage storage_of(Bfloat16*) { return Storage::kBfloat16; }

// The block's own memory, if the kernels can work on it as it is.
template <class T>
PINNPROJ_INLINE T* in_place(const Operand& operand, const Block& block) {
  if (operand.storage != storage_of(static_cast<T*>(nullptr)) || !block.is_whole() ||
      !block.is_dense(operand))
    return nullptr;
  return static_cast<T*>(operand.data) + block.group.start(operand) +
         block.first_cell * block.group.pitch;
}

template <class T>
__attribute__((noinline)) T* copy_in(const Operand& operand, const Block& block, T* buffer) {
  if (!block.is_whole() || block.group.lanes != block.group.pitch)
    __builtin_memset(buffer, 0, block.length * sizeof(T));
  with_storage(operand, [&](const auto* data) {
    transfer(operand, block, [&](int64_t offset, int64_t stride, int at, int step, int count) {
      copy_run(data + offset, stride, count, buffer + at, step);
    });
  });
  return buffer;
}

template <class T>
__attribute__((noinline)) void copy_out(const Operand& operand, const Block& block,
                                        const T* buffer) {
  with_storage(operand, [&](auto* data) {
    transfer(operand, block, [&](int64_t offset, int64_t stride, int at, int step, int count) {
      copy_run(buffer + at, step, count, data + offset, stride);
    });
  });
}

template <class T>
PINNPROJ_INLINE const T* read_block(const Operand& operand, const Block& block, T* buffer) {
  const T* own = in_place<T>(operand, block);
  return own ? own : copy_in(operand, block, buffer);
}

// Marks a cell that is masked, or is only padding. A weight itself is never negative.
constexpr double kLeftOut = -1;

// Reads the weights, with zero for a negative one, and says whether any of them is zero.
inline __attribute__((noinline)) bool read_weights(const ProjectionCall& call, const Block& block,
                                                   double* weights) {
  const int used = block.cells * block.group.pitch;
  double least = 1;
  const auto read = [&](const auto* given) {
    Wide lowest[kStripVectors];
    for (Wide& vector : lowest) vector = splat(least);
    int i = 0;
    for (; i + kStrip <= used; i += kStrip) {
      __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(given + i) + 4096));
      PINNPROJ_UNROLL
      for (int v = 0; v < kStripVectors; ++v) {
        const Wide weight = widen(given + i + v * kWide);
        lowest[v] = smaller(weight, lowest[v]);
        store(weights + i + v * kWide, weight);
      }
    }
    for (int v = 1; v < kStripVectors; ++v) lowest[0] = smaller(lowest[v], lowest[0]);
    for (int lane = 0; lane < kWide; ++lane) least = smaller(lowest[0][lane], least);
    for (; i < used; ++i) least = smaller(weights[i] = given[i], least);
  };
  if (call.weight.data) {
    const float* narrow = in_place<float>(call.weight, block);
    narrow ? read(narrow) : read(read_block(call.weight, block, weights));
  } else {
    for (int i = 0; i < used; ++i) weights[i] = 1;
  }
  if (least < 0) {
    __atomic_store_n(call.has_negative_weight, true, __ATOMIC_RELAXED);
    for (int i = 0; i < used; ++i) weights[i] = weights[i] < 0 ? 0 : weights[i];
  }
  if (call.mask.data) {
    float counted[kBlock];
    copy_in(call.mask, block, counted);
    for (int i = 0; i < used; ++i) {
      const double weight = weights[i];
      weights[i] = counted[i] != 0 ? weight : kLeftOut;
    }
  }
  for (int i = used; i < block.length; ++i) weights[i] = kLeftOut;
  return least <= 0;
}

// A value that is not finite would spoil the sums even with a weight of zero, so it is left out.
template <class T>
void leave_out_weightless_gaps(const Block& block, const T* __restrict u,
                               double* __restrict weights) {
  for (int i = 0; i < block.length; ++i) {
    const double weight = weights[i], value = u[i];
    weights[i] = (weight == 0) & (value - value != 0) ? kLeftOut : weight;
  }
}

template <class T>
void write_ramp(const ProjectionCall& call, const Block& block, int lane, T* buffer) {
  const int pitch = block.group.pitch;
  block.for_each_run(call.cell_number.cells, [&](int64_t first, int64_t step, int cell, int count) {
    for (int i = 0; i < count; ++i)
      buffer[(cell + i) * pitch + lane] = T(double(first) + i * double(step));
  });
}

}  // namespace
}  // namespace pinnproj
