// Python's view of the projection kernels. The addresses are trusted: only ops/ calls this.
#include <pybind11/stl.h>

#include <tuple>
#include <variant>

#include "bindings/bindings.hpp"
#include "dispatch/dispatch.hpp"
#include "projection/layout.hpp"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace py = pybind11;

namespace pinnproj {
namespace {

// Faulting a fresh result in by 4 kB pages takes longer than computing it.
void advise_huge_pages([[maybe_unused]] uintptr_t address, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t huge = 2 << 20;
  const uintptr_t begin = (address + huge - 1) / huge * huge, end = (address + bytes) / huge * huge;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

bool launch(ProjectionCall& call, Task task, int threads) {
  require(threads >= 1, "at least one thread is needed");
  call.task = task;
  call.threads = threads;
  py::gil_scoped_release released;
  return active_kernels().run_projection(call);
}

// Python gives an operand as its address, its storage and its strides, or None.
using ViewTuple = std::optional<std::tuple<uintptr_t, int, Sizes>>;

View view_of(const ViewTuple& given) {
  if (!given) return {};
  const auto& [address, storage, strides] = *given;
  return Strided{address, Storage(storage), strides};
}

// Whether the call was possible, and whether a weight is negative.
std::pair<bool, bool> run(int task, const Sizes& shape, const std::vector<int>& spatial,
                          bool is_complex, const ViewTuple& field, const ViewTuple& cotangent,
                          const ViewTuple& out, const ViewTuple& weight, const ViewTuple& mask,
                          double unit_weight, bool has_linear, bool has_quadratic, bool scales,
                          bool checks_first, bool bypasses_cache, double tolerance,
                          uintptr_t linear, uintptr_t quadratic, uintptr_t states, int threads) {
  ProjectionCall call = lay_out_call(shape, spatial, is_complex, view_of(field), view_of(cotangent),
                                     view_of(out), view_of(weight), view_of(mask));
  call.unit_weight = unit_weight;
  call.has_linear = has_linear;
  call.has_quadratic = has_quadratic;
  call.scales = scales;
  call.checks_first = checks_first;
  call.bypasses_cache = bypasses_cache;
  call.tolerance = tolerance;
  call.linear = reinterpret_cast<double*>(linear);
  call.quadratic = reinterpret_cast<double*>(quadratic);
  call.states = reinterpret_cast<RowState*>(states);
  bool has_negative_weight = false;
  call.has_negative_weight = &has_negative_weight;
  const bool is_possible = launch(call, Task(task), threads);
  return {is_possible, has_negative_weight};
}

// Python gives a bound or the weight as its address, its row stride, and whether it varies along a
// row.
using BroadcastTuple = std::tuple<uintptr_t, int64_t, bool>;

Broadcast broadcast_of(const BroadcastTuple& given) {
  const auto& [address, row_stride, varies] = given;
  return {reinterpret_cast<const void*>(address), row_stride, varies};
}

// False if an index is out of range.
bool run_clipped(int pass, bool is_double, int half, int64_t rows, int64_t cells, uintptr_t field,
                 uintptr_t cotangent, const BroadcastTuple& weight, const BroadcastTuple& lower,
                 const BroadcastTuple& upper, uintptr_t maps, uintptr_t out, uintptr_t index,
                 int64_t segments, bool is_transposed, int threads) {
  require(threads >= 1, "at least one thread is needed");
  ClippedCall call = {};
  call.pass = Pass(pass);
  call.is_double = is_double;
  call.half = Storage(half);
  call.threads = threads;
  call.rows = rows;
  call.cells = cells;
  call.field = reinterpret_cast<const void*>(field);
  call.cotangent = reinterpret_cast<const void*>(cotangent);
  call.lower = broadcast_of(lower);
  call.upper = broadcast_of(upper);
  call.weight = broadcast_of(weight);
  call.maps = reinterpret_cast<const RowMap*>(maps);
  call.out = reinterpret_cast<void*>(out);
  call.index = reinterpret_cast<const int64_t*>(index);
  call.segments = segments;
  call.row_stride = is_transposed ? 1 : cells;
  call.cell_stride = is_transposed ? rows : 1;
  py::gil_scoped_release released;
  if (index) return active_kernels().run_indexed(call);
  active_kernels().run_clipped(call);
  return true;
}

// A call of the general map, laid out once. Each run says whether every row can meet its targets.
class GeneralLaunch {
 public:
  GeneralLaunch(int goal, const Sizes& shape, const std::vector<int>& spatial,
                const std::vector<ViewTuple>& operands, int functions, bool is_uniform, bool scales,
                double tolerance) {
    require(functions >= 1 && functions <= kMostFunctions, "there are too many functions");
    std::vector<View> views;
    for (const ViewTuple& operand : operands) views.push_back(view_of(operand));
    call_ = lay_out_general(shape, spatial, views);
    call_.goal = Goal(goal);
    call_.functions = functions;
    call_.is_uniform = is_uniform;
    call_.scales = scales;
    call_.tolerance = tolerance;
  }

  bool run(int threads) const { return launch(call_, threads); }

  // Projects again, with other addresses or numbers in these slots, which nothing has checked. With
  // a cotangent that is laid out like the result, it gives the field's gradient.
  bool repeat(const std::vector<int>& slots,
              const std::vector<std::optional<std::variant<uintptr_t, double>>>& given,
              uintptr_t cotangent, uintptr_t out, int threads) const {
    GeneralCall call = call_;
    for (size_t i = 0; i < slots.size(); ++i) {
      if (!given.at(i)) continue;
      const double* number = std::get_if<double>(&*given[i]);
      const uintptr_t address = number ? uintptr_t(number) : std::get<uintptr_t>(*given[i]);
      call.operands[slots[i]].data = reinterpret_cast<void*>(address);
    }
    call.operands[kOut].data = reinterpret_cast<void*>(out);
    call.is_wary = !cotangent;
    if (cotangent) {
      call.goal = Goal::kByField;
      call.operands[kCotangent] = call.operands[kOut];
      call.operands[kCotangent].data = reinterpret_cast<void*>(cotangent);
      call.is_given[kCotangent] = true;
    }
    return launch(call, threads);
  }

 private:
  static bool launch(GeneralCall call, int threads) {
    require(threads >= 1, "at least one thread is needed");
    call.threads = threads;
    py::gil_scoped_release released;
    return active_kernels().run_general(call);
  }

  GeneralCall call_;
};

// What a contiguous projection leaves for its backward pass. An absent target is empty.
struct ProjectionRecord {
  std::vector<double> linear, quadratic;
  std::vector<RowState> states;
  double weight;
  bool scales;

  py::tuple arrays() const {
    const auto array = [](const std::vector<double>& values) -> py::object {
      return values.empty() ? py::object(py::none()) : Doubles(values.size(), values.data());
    };
    const size_t count = states.size() * sizeof(RowState) / sizeof(double);
    return py::make_tuple(array(linear), array(quadratic), Doubles(count, &states[0].centre));
  }
};

// The projection of a contiguous real field of one shape, laid out once for many calls.
class ContiguousProjection {
 public:
  // The address of one value a row, and whether those are doubles.
  using PerRow = std::pair<uintptr_t, bool>;
  using Target = std::optional<std::variant<double, PerRow>>;

  ContiguousProjection(const Sizes& shape, const std::vector<int>& spatial, int storage) {
    Sizes strides(shape.size(), 1);
    for (int axis = int(shape.size()) - 1; axis > 0; --axis)
      strides[axis - 1] = strides[axis] * shape[axis];
    const View view = Strided{0, Storage(storage), strides};
    layout_ = lay_out_call(shape, spatial, false, view, view, view, {}, {});
  }

  // Nothing, if the targets are absent or impossible.
  std::optional<ProjectionRecord> forward(uintptr_t field, uintptr_t out, const Target& linear,
                                          const Target& quadratic, double weight, bool scales,
                                          double tolerance, int threads) const {
    ProjectionRecord record = {read(linear), read(quadratic), std::vector<RowState>(rows()), weight,
                               scales};
    ProjectionCall call = call_for(field, out, record);
    call.tolerance = tolerance;
    call.linear = record.linear.data();
    call.quadratic = record.quadratic.data();
    if (!(linear || quadratic) || !launch(call, Task::kProject, threads)) return {};
    return record;
  }

  void backward(uintptr_t field, uintptr_t cotangent, uintptr_t out, ProjectionRecord& record,
                int threads) const {
    ProjectionCall call = call_for(field, out, record);
    std::vector<double> by_targets(2 * rows());
    call.cotangent.data = reinterpret_cast<void*>(cotangent);
    call.linear = by_targets.data();
    call.quadratic = by_targets.data() + rows();
    launch(call, Task::kProjectBackward, threads);
  }

 private:
  size_t rows() const { return layout_.outer * layout_.lanes; }

  std::vector<double> read(const Target& target) const {
    if (!target) return {};
    if (const double* number = std::get_if<double>(&*target))
      return std::vector<double>(rows(), *number);
    const auto [address, is_double] = std::get<PerRow>(*target);
    const auto copy = [&](const auto* values) {
      return std::vector<double>(values, values + rows());
    };
    return is_double ? copy(reinterpret_cast<double*>(address))
                     : copy(reinterpret_cast<float*>(address));
  }

  ProjectionCall call_for(uintptr_t field, uintptr_t out, ProjectionRecord& record) const {
    ProjectionCall call = layout_;
    call.field.data = reinterpret_cast<void*>(field);
    call.out.data = reinterpret_cast<void*>(out);
    call.unit_weight = record.weight;
    call.scales = record.scales;
    call.has_linear = !record.linear.empty();
    call.has_quadratic = !record.quadratic.empty();
    call.states = record.states.data();
    return call;
  }

  ProjectionCall layout_;
};

}  // namespace

void bind_projection(py::module_& module) {
  using namespace py::literals;
  module.def("run_clipped", &run_clipped, "task"_a, "is_double"_a, "half"_a, "rows"_a, "cells"_a,
             "field"_a, "cotangent"_a, "weight"_a, "lower"_a, "upper"_a, "maps"_a, "out"_a,
             "index"_a, "segments"_a, "is_transposed"_a, "threads"_a);
  module.def("run_projection", run);
  py::class_<GeneralLaunch>(module, "GeneralLaunch")
      .def(py::init<int, const Sizes&, const std::vector<int>&, const std::vector<ViewTuple>&, int,
                    bool, bool, double>())
      .def("run", &GeneralLaunch::run)
      .def("repeat", &GeneralLaunch::repeat);
  module.def("advise_huge_pages", advise_huge_pages);
  py::class_<ProjectionRecord>(module, "ProjectionRecord").def("arrays", &ProjectionRecord::arrays);
  py::class_<ContiguousProjection>(module, "ContiguousProjection")
      .def(py::init<const Sizes&, const std::vector<int>&, int>())
      .def("forward", &ContiguousProjection::forward)
      .def("backward", &ContiguousProjection::backward);
}

}  // namespace pinnproj
