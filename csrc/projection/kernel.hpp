// The projections and integrals, forward and backward: one pass to reduce a row, one to write it.
#pragma once

#include "common/threads.hpp"
#include "projection/half_writer.hpp"

namespace pinnproj {
namespace {

// Rows are summed in chunks of a fixed size, so the thread count does not change the result.
constexpr int64_t kChunkElements = 1 << 16;
constexpr int64_t kLeastElementsForThreads = 1 << 15;
// A smaller field is split the way torch splits it, so each core finds its part in its own cache.
constexpr int64_t kLeastElementsForStealing = 1 << 21;
// Threads that write a fresh result closer together than this wait on each other's page faults.
constexpr int64_t kHugePageElements = 1 << 21;

// A chunk's moments, or its two plain sums in `mean` and `squares`.
using Partial = Moments;

// One group of rows under one task. T is double for a float64 field, and otherwise float.
template <class T>
class GroupWorker {
 public:
  GroupWorker(const ProjectionCall& call, int64_t index)
      : call_(call), group_(call, index), first_row_(group_.start(call.row_number)) {}

  void reduce(int64_t begin, int64_t end, Partial* partials) {
    if (call_.task == Task::kProject) return reduce_moments(begin, end, partials);
    if (call_.task == Task::kIntegrals) return reduce_sums(begin, end, true, partials);
    // A cotangent's sums need the weights only to leave out gaps, which spoil a first attempt.
    reduce_sums(begin, end, false, partials);
    for (int lane = 0; call_.weight.data && lane < group_.lanes; ++lane)
      if (!__builtin_isfinite(partials[lane].squares))
        return reduce_sums(begin, end, true, partials);
  }

  // Combines the chunks, which lie `stride` apart, into the first.
  void combine(Partial* partials, int64_t chunks, int64_t stride) const {
    for (int64_t chunk = 1; chunk < chunks; ++chunk) {
      for (int lane = 0; lane < group_.lanes; ++lane) {
        const Partial& next = partials[chunk * stride + lane];
        if (call_.task == Task::kProject)
          partials[lane].merge(next);
        else
          partials[lane] = {partials[lane].weight + next.weight, partials[lane].mean + next.mean,
                            partials[lane].squares + next.squares, 0};
      }
    }
  }

  // Turns each row's totals into its results. For a gradient, they replace the totals. False if
  // a row's weights or targets are impossible.
  bool finish(Partial* totals) {
    bool is_possible = true;
    for (int lane = 0; call_.task == Task::kProjectBackward && lane < group_.lanes; ++lane)
      totals[lane].squares -= state(lane).remainder * totals[lane].mean;
    for (int lane = 0; lane < group_.lanes; lane += call_.parts) {
      const double second =
          totals[lane].squares + (call_.parts == 2 ? totals[lane + 1].squares : 0);
      if (call_.task == Task::kProject)
        is_possible &= set_states(call_, row(lane), totals + lane, [&] { return ramp_of(lane); });
      for (int part = lane; part < lane + call_.parts; ++part) {
        if (call_.task == Task::kIntegrals) {
          is_possible &=
              call_.unit_weight >= 0 && totals[part].weight * call_.unit_weight < __builtin_inf();
          call_.linear[row(part)] = totals[part].mean * call_.unit_weight;
          call_.quadratic[row(part) / call_.parts] = second * call_.unit_weight;
        } else if (call_.task == Task::kProjectBackward) {
          totals[part] =
              bit_cast<Partial>(pull_back_row(call_, row(part), totals[part].mean, second));
        }
      }
    }
    return is_possible;
  }

  void write(int64_t begin, int64_t end, const Partial* finished) {
    Line line;
    set_line(line, finished);
    const bool has_ramp = call_.states && any_ramp();
    const bool projects = call_.task == Task::kProject;
    // A few cells have no errors to cancel, and round to nearest.
    if (projects && is_half(call_.out.storage) && (end - begin) * group_.pitch >= 2 * group_.period)
      return write_half(begin, end, finished, line, has_ramp);
    visit_blocks(begin, end, !projects, [&](auto weighted, const Block& block) {
      constexpr bool kWeighted = weighted.kValue;
      const T* u = read_field(block, has_ramp);
      T* const own = in_place<T>(call_.out, block);
      const bool streams = own && call_.bypasses_cache && uintptr_t(own) % 16 == 0;
      T* const out = own ? own : field_;
      if (streams)
        write_projection<kWeighted, true>(block, u, weights_, line, out);
      else if (projects)
        write_projection<kWeighted, false>(block, u, weights_, line, out);
      else if (call_.task == Task::kProjectBackward)
        write_gradient<kWeighted, true>(block, u, read_cotangent(block), weights_, line, out);
      else if (call_.task == Task::kWeightGradient)
        write_weight_gradient<kWeighted>(block, u, weights_, line, out);
      else
        write_gradient<kWeighted, false, T>(block, u, nullptr, weights_, line, out);
      if (!own) copy_out(call_.out, block, out);
    });
    if (call_.bypasses_cache) finish_streaming();
  }

 private:
  template <bool Value>
  struct Flag {
    static constexpr bool kValue = Value;
  };

  int64_t row(int lane) const { return first_row_ + lane * call_.row_number.lane_stride; }
  const RowState& state(int lane) const { return call_.states[row(lane)]; }

  bool any_ramp() const {
    for (int lane = 0; lane < group_.lanes; ++lane)
      if (state(lane).is_ramp) return true;
    return false;
  }

  void clear(Pattern (&sums)[kSumCount]) const {
    for (Pattern& sum : sums)
      for (int i = 0; i < group_.period; i += kWide) store(sum.at + i, Wide{});
  }

  // A pass that does not `weigh` the cells needs to know only which of them count.
  template <class Visit>
  PINNPROJ_INLINE void visit_blocks(int64_t begin, int64_t end, bool weigh, Visit visit) {
    for_each_block(group_, begin, end, [&](const Block& block) {
      if (!(weigh && call_.weight.data) && !call_.mask.data && block.is_whole())
        return visit(Flag<false>{}, block);
      if (read_weights(call_, block, weights_))
        leave_out_weightless_gaps(block, read_block(call_.field, block, field_), weights_);
      visit(Flag<true>{}, block);
    });
  }

  const T* read_cotangent(const Block& block) {
    return read_block(call_.cotangent, block, cotangent_);
  }

  // The ramp 0, 1, 2, ... replaces a row of zero variance.
  const T* read_field(const Block& block, bool has_ramp) {
    if (measures_ramp_) {
      __builtin_memset(field_, 0, block.length * sizeof(T));
      for (int lane = 0; lane < group_.lanes; ++lane) write_ramp(call_, block, lane, field_);
      return field_;
    }
    if (!has_ramp) return read_block(call_.field, block, field_);
    copy_in(call_.field, block, field_);
    for (int lane = 0; lane < group_.lanes; ++lane) {
      if (!state(lane).is_ramp) continue;
      write_ramp(call_, block, lane, cotangent_);
      for (int i = lane; i < block.cells * group_.pitch; i += group_.pitch)
        if (!call_.mask.data || !(weights_[i] < 0))
          field_[i] = lane % call_.parts ? 0 : cotangent_[i];
    }
    return field_;
  }

  // Visits the field as `read_field` gives it, or a half's own memory, which saves a copy.
  template <class Visit>
  PINNPROJ_INLINE void visit_field(const Block& block, bool has_ramp, Visit visit) {
    if constexpr (sizeof(T) == 4) {
      if (is_half(call_.field.storage) && !(has_ramp || measures_ramp_)) {
        if (const auto* own = in_place<Bfloat16>(call_.field, block)) return visit(own);
        if (const auto* own = in_place<Float16>(call_.field, block)) return visit(own);
      }
    }
    visit(read_field(block, has_ramp));
  }

  // The moments of a row's cell numbers, under its own weights. They are kept for the other lanes.
  Moments ramp_of(int lane) {
    const double n = double(call_.cells);
    if (!call_.weight.data && !call_.mask.data) return {n, (n - 1) / 2, n * (n * n - 1) / 12, 0};
    if (!has_ramps_) {
      measures_ramp_ = true;
      reduce_moments(0, call_.cells, ramps_);
      measures_ramp_ = false, has_ramps_ = true;
    }
    return ramps_[lane];
  }

  // The plain sums of the integrals, or those of a cotangent.
  void reduce_sums(int64_t begin, int64_t end, bool weigh, Partial* partials) {
    Pattern shift, sums[kSumCount];
    const bool backward = call_.task == Task::kProjectBackward;
    group_.spread(shift.at, [&](int lane) { return backward ? state(lane).centre : 0; });
    const bool has_ramp = backward && any_ramp();
    clear(sums);
    visit_blocks(begin, end, weigh, [&](auto weighted, const Block& block) {
      const T* u = read_field(block, has_ramp);
      if (backward)
        add_cotangent_sums<weighted.kValue>(block, u, read_cotangent(block), weights_, shift, sums);
      else
        add_moments<weighted.kValue>(block, u, weights_, shift, sums);
    });
    for (int lane = 0; lane < group_.lanes; ++lane)
      partials[lane] = {group_.gather(sums[kWeightSum].at, lane),
                        group_.gather(sums[kFirstSum].at, lane),
                        group_.gather(sums[kSecondSum].at, lane), 0};
  }

  void write_half(int64_t begin, int64_t end, const Moments* moments, const Line& line,
                  bool has_ramp) {
    double typical[kMaxPeriod];
    find_typical_values(begin, end, line, has_ramp, typical);
    alignas(64) T rounding_weights[kBlock];
    HalfWriter<T> writer(call_, group_);
    for (int lane = 0; lane < group_.pitch; ++lane) {
      const int own = smaller(lane, group_.lanes - 1);  // Spare lanes repeat the last row.
      writer.start_row(lane, row(own), begin, moments[own], typical[own]);
    }
    visit_blocks(begin, end, false, [&](auto marked, const Block& block) {
      const T* w = nullptr;
      if (marked.kValue)
        convert(weights_, block.length, rounding_weights), w = rounding_weights;
      else if (call_.weight.data)
        w = read_block(call_.weight, block, rounding_weights);
      if (writer.applies_the_maps())
        return visit_field(block, has_ramp,
                           [&](const auto* u) { writer.write(block, u, w, field_); });
      write_projection<marked.kValue, false>(block, read_field(block, has_ramp), weights_, line,
                                             field_);
      writer.write(block, static_cast<const T*>(field_), w, field_);
    });
  }

  // Each row's mean of y weighted by |y|, from a sample of these cells. A few cells get the mean.
  void find_typical_values(int64_t begin, int64_t end, const Line& line, bool has_ramp,
                           double* typical) {
    constexpr int kPieces = 32, kLeastApart = 16;
    const int64_t step = group_.period / group_.pitch, apart = (end - begin) / kPieces;
    for (int lane = 0; lane < group_.lanes; ++lane) typical[lane] = state(lane).target_mean;
    if (!(call_.has_linear && call_.has_quadratic) || apart < kLeastApart * step) return;
    Pattern sums[kSumCount];
    clear(sums);
    for (int piece = 0; piece < kPieces; ++piece) {
      const int64_t first =
          begin + piece * apart + piece * 7 % kLeastApart * step;  // Off any grid.
      visit_blocks(first, first + step, true, [&](auto weighted, const Block& block) {
        const T* u = read_field(block, has_ramp);
        for (int i = 0; i < group_.period; ++i) {
          const double y = (u[i] - line.centre.at[i]) * line.slope.at[i] + line.offset.at[i];
          const bool counts = !weighted.kValue || weights_[i] > 0;
          sums[kWeightSum].at[i] += counts ? __builtin_fabs(y) : 0;
          sums[kFirstSum].at[i] += counts ? __builtin_fabs(y) * y : 0;
        }
      });
    }
    for (int lane = 0; lane < group_.lanes; ++lane)
      typical[lane] =
          group_.gather(sums[kFirstSum].at, lane) / group_.gather(sums[kWeightSum].at, lane);
  }

  // Sums are taken about the first value. If that lay so far out that the variance cancelled, they
  // are taken again about the mean.
  void reduce_moments(int64_t begin, int64_t end, Moments* moments) {
    constexpr double kMostCancellation = sizeof(T) == 4 ? 0x1p16 : 0x1p6;
    const T* first = read_field(Block{group_, begin, 1, group_.pitch}, false);
    const bool is_centred = !call_.scales;  // A factor needs the plain sum alone.
    for (int lane = 0; lane < group_.lanes; ++lane)
      moments[lane].mean = is_centred && __builtin_fabs(first[lane]) < 1e150 ? first[lane] : 0;
    for (int attempt = 0; attempt < 3; ++attempt) {
      Pattern shift, sums[kSumCount];
      group_.spread(shift.at, [&](int lane) { return moments[lane].mean; });
      clear(sums);
      double unweighted_cells = 0;
      visit_blocks(begin, end, true, [&](auto weighted, const Block& block) {
        visit_field(block, false, [&](const auto* u) {
          add_moments<weighted.kValue>(block, u, weights_, shift, sums);
        });
        if (!weighted.kValue) unweighted_cells += block.cells;
      });
      bool cancelled = false;
      for (int lane = 0; lane < group_.lanes; ++lane) {
        const double weight = unweighted_cells + group_.gather(sums[kWeightSum].at, lane);
        const double sum = group_.gather(sums[kFirstSum].at, lane),
                     gap = weight == 0 ? 0 : sum / weight;
        const double squares = group_.gather(sums[kSecondSum].at, lane) - sum * gap;
        moments[lane] = {weight, weight == 0 ? 0 : shift.at[lane], squares < 0 ? 0 : squares, 0};
        moments[lane].move_mean(gap);
        cancelled |= sum * gap > kMostCancellation * squares;
      }
      if (!(cancelled && is_centred)) return;
    }
  }

  void set_line(Line& line, const Partial* finished) const {
    if (call_.task == Task::kIntegralsBackward) {
      const double unit = call_.unit_weight;
      group_.spread(line.centre.at, [](int) { return 0.0; });
      group_.spread(line.offset.at, [&](int lane) { return unit * call_.linear[row(lane)]; });
      return group_.spread(line.slope.at, [&](int lane) {
        return 2 * unit * call_.quadratic[row(lane) / call_.parts];
      });
    }
    if (call_.task == Task::kWeightGradient) {
      const RowState identity = {0, 1, 0, 0, 0, 0, 0};
      const auto map = [&](int lane) { return call_.states ? state(lane) : identity; };
      group_.spread(line.centre.at, [&](int lane) { return map(lane).centre; });
      group_.spread(line.slope.at, [&](int lane) { return map(lane).scale; });
      group_.spread(line.offset.at, [&](int lane) { return offset_of(map(lane)); });
      group_.spread(line.gain.at, [&](int lane) { return call_.linear[row(lane)]; });
      return group_.spread(line.curvature.at,
                           [&](int lane) { return call_.quadratic[row(lane) / call_.parts]; });
    }
    group_.spread(line.centre.at, [&](int lane) { return state(lane).centre; });
    if (call_.task == Task::kProject) {
      group_.spread(line.slope.at, [&](int lane) { return state(lane).scale; });
      return group_.spread(line.offset.at, [&](int lane) { return offset_of(state(lane)); });
    }
    const auto of = [&](int lane) { return bit_cast<RowGradient>(finished[lane]); };
    group_.spread(line.gain.at, [&](int lane) { return of(lane).gain; });
    group_.spread(line.slope.at, [&](int lane) { return of(lane).slope; });
    group_.spread(line.offset.at, [&](int lane) { return of(lane).offset; });
  }

  const ProjectionCall& call_;
  const Group group_;
  const int64_t first_row_;
  bool measures_ramp_ = false, has_ramps_ = false;
  Moments ramps_[kMaxPeriod];
  alignas(64) T field_[kBlock], cotangent_[kBlock];
  alignas(64) double weights_[kBlock];
};

template <class T>
bool run_groups(const ProjectionCall& call) {
  const int64_t groups = Group::count(call), lanes = smaller<int64_t>(call.lanes, kMaxPeriod);
  const int64_t chunk = larger<int64_t>(kChunkElements / lanes, 2048);
  const int64_t chunks = (call.cells + chunk - 1) / chunk, stride = chunks * lanes;
  const int64_t elements = call.outer * call.lanes * call.cells;
  const int threads = elements < kLeastElementsForThreads ? 1 : call.threads;
  const bool reduces = call.task != Task::kIntegralsBackward && call.task != Task::kWeightGradient;
  const bool writes = call.out.data;
  bool is_possible = true;
  const auto refuse = [&] { __atomic_store_n(&is_possible, false, __ATOMIC_RELAXED); };
  const auto end_of = [&](int64_t index) { return smaller(call.cells, (index + 1) * chunk); };

  // With rows enough, one thread does all of a row, and finds it still in cache when writing.
  if (chunks == 1 || groups >= 8 * threads) {
    const int64_t apart = stride + 8;  // No two threads share a cache line.
    Partial* all = static_cast<Partial*>(scratch(threads * apart * sizeof(Partial)));
    const auto run_group = [&](int64_t group) {
      GroupWorker<T> worker(call, group);
      Partial* partials = all + thread_number() * apart;
      if (reduces) {
        for (int64_t i = 0; i < chunks; ++i)
          worker.reduce(i * chunk, end_of(i), partials + i * lanes);
        worker.combine(partials, chunks, lanes);
        if (!worker.finish(partials)) return refuse();
      }
      for (int64_t i = 0; writes && i < chunks; ++i) worker.write(i * chunk, end_of(i), partials);
    };
    if (elements < kLeastElementsForStealing) {
#pragma omp parallel for schedule(static) num_threads(threads)
      for (int64_t group = 0; group < groups; ++group) run_group(group);
    } else {
      const int64_t portion = smaller(elements / (8 * threads), kHugePageElements);
      const int64_t grain = larger<int64_t>(1, portion / (lanes * call.cells));
#pragma omp parallel for schedule(dynamic, grain) num_threads(threads)
      for (int64_t group = 0; group < groups; ++group) run_group(group);
    }
    return is_possible;
  }

  Partial* all = static_cast<Partial*>(scratch(groups * stride * sizeof(Partial)));
  const auto grain_for = [&](int64_t turns) {
    return larger<int64_t>(1, smaller(kHugePageElements / kChunkElements, chunks / turns));
  };
#pragma omp parallel num_threads(threads)
  for (int64_t group = 0; group < groups; ++group) {
    GroupWorker<T> worker(call, group);
    Partial* partials = all + group * stride;
    if (reduces) {
#pragma omp for schedule(dynamic, grain_for(4 * threads))
      for (int64_t i = 0; i < chunks; ++i)
        worker.reduce(i * chunk, end_of(i), partials + i * lanes);
#pragma omp single
      {
        worker.combine(partials, chunks, lanes);
        if (!worker.finish(partials)) refuse();
      }
    }
    if (writes) {
      // Last chunks first: they are the ones still in cache. Long turns keep the threads
      // on different pages.
#pragma omp for schedule(dynamic, grain_for(threads)) nowait
      for (int64_t i = chunks - 1; i >= 0; --i) worker.write(i * chunk, end_of(i), partials);
    }
  }
  return is_possible;
}

// False if the weights or targets are impossible. `out` may have been written in part by then.
inline bool run_projection(const ProjectionCall& call) {
  const auto is_wide = [](const Operand& x) { return x.data && x.storage == Storage::kFloat64; };
  const bool is_double = is_wide(call.field) || is_wide(call.cotangent) || is_wide(call.out);
  return is_double ? run_groups<double>(call) : run_groups<float>(call);
}

// Whether uniform weights and the targets are possible, as far as they alone can tell.
inline bool are_feasible(const ProjectionCall& call) {
  for (int64_t row = 0; row < call.outer * call.lanes; row += call.parts)
    if (!is_feasible(call, row, double(call.cells), call.cells == 1)) return false;
  return true;
}

// So that a refused call writes nothing into the caller's own `out`.
inline bool run_projection_checked(const ProjectionCall& call) {
  if (!call.checks_first) return run_projection(call);
  ProjectionCall trial = call;
  trial.out.data = nullptr;
  const bool is_plain = !(call.weight.data || call.mask.data || call.scales);
  return (is_plain ? are_feasible(call) : run_projection(trial)) && run_projection(call);
}

}  // namespace
}  // namespace pinnproj
