// Python's view of the network kernel. Every size is checked here, so that the kernel need not.
#include <pybind11/numpy.h>
#include <pybind11/stl.h>

#include <optional>
#include <tuple>
#include <vector>

#include "aligned_buffer.hpp"
#include "bindings.hpp"
#include "dispatch.hpp"

namespace py = pybind11;

namespace pinnproj {
namespace {

using Doubles = py::array_t<double, py::array::c_style | py::array::forcecast>;
using Shape = std::vector<py::ssize_t>;

// Past this, reading activations back from memory is no faster than recomputing them.
constexpr size_t kMaxKeptBytes = 24 << 20;

void require_array(const py::array& array, const Shape& shape, bool is_double, const char* what) {
  require(array.dtype().is(is_double ? py::dtype::of<double>() : py::dtype::of<float>()) &&
              (array.flags() & py::array::c_style) &&
              Shape(array.shape(), array.shape() + array.ndim()) == shape,
          what);
}

// Input series of shape channels x inputs x points, with the meaning of each channel.
struct Points {
  py::array inputs;
  std::vector<Chain> chains;
  bool merged;

  Points(py::array series, const std::vector<std::pair<int, double>>& chain_list, bool has_merged)
      : inputs(std::move(series)), merged(has_merged) {
    int channels = 1 + merged;
    for (const auto& [order, weight] : chain_list) {
      require(order >= 1 && order + (weight != 0) <= kMaxOrder && (merged || weight == 0),
              "a chain needs an order from 1 to 4, and a merged channel for its weight");
      chains.push_back({order, weight});
      channels += order;
    }
    require(inputs.ndim() == 3 && inputs.shape(0) == channels,
            "the inputs must be channels x inputs x points");
  }
};

// A pointwise loss, summed over the points that `times` counts.
struct Term {
  std::optional<Points> points;
  std::vector<Instruction> tape;
  py::array columns, times;

  Term(std::optional<Points> at, const std::vector<std::tuple<Op, int, int, double>>& steps,
       py::array per_point, py::array unit_times)
      : points(std::move(at)), columns(std::move(per_point)), times(std::move(unit_times)) {
    require(!steps.empty() && columns.ndim() == 2, "a term needs a tape, and columns in rows");
    for (const auto& [op, a, b, constant] : steps) {
      const int written = int(tape.size());
      require(a >= 0 && b >= 0 && (op > Op::kConstant ? a < written && b < written : b == 0),
              "an instruction reads a register that is not yet written");
      tape.push_back({op, a, b, constant});
    }
  }

  int rows_read(Op op) const {
    int rows = 0;
    for (const Instruction& step : tape)
      if (step.op == op) rows = std::max(rows, step.a + 1);
    return rows;
  }
};

// The activations of the last forward pass, and what they belong to.
struct KeptActivations {
  AlignedBuffer buffer;
  const Kernels* kernels = nullptr;
  py::object inputs;
  std::string parameters;
};

class Network {
 public:
  Network(std::vector<int> widths, bool is_double)
      : widths_(std::move(widths)), is_double_(is_double) {
    require(widths_.size() >= 2, "a network needs inputs and outputs");
    for (size_t i = 0; i < widths_.size(); ++i) {
      require(widths_[i] >= 1 && widths_[i] <= kMaxWidth, "widths must be from 1 to 128");
      if (i) parameter_count_ += (widths_[i - 1] + 1) * widths_[i];
    }
  }

  py::array forward(const py::array& parameters, const Points& points, bool keep, int threads) {
    Batch batch = batch_of(points);
    const NetworkCall call = call_of(parameters, &batch, 1, threads);
    py::array outputs(parameters.dtype(), output_shape(batch));
    batch.outputs = outputs.mutable_data();
    const Kernels& kernels = active_kernels();
    const size_t bytes = kernels.activation_bytes(call, batch);
    std::unique_ptr<KeptActivations> kept;
    if (keep && bytes <= kMaxKeptBytes) {
      kept = kept_ ? std::move(kept_) : std::make_unique<KeptActivations>();
      batch.activations = kept->buffer.reserve(bytes);
      kept->kernels = &kernels;
      kept->inputs = points.inputs;
      kept->parameters = bytes_of(parameters);
    }
    run(kernels, call);
    if (kept) kept_ = std::move(kept);
    return outputs;
  }

  Doubles backward(const py::array& parameters, const Points& points, const py::array& cotangents,
                   int threads) {
    Batch batch = batch_of(points);
    NetworkCall call = call_of(parameters, &batch, 1, threads);
    require_array(cotangents, output_shape(batch), is_double_, "cotangents must match the outputs");
    batch.cotangents = cotangents.data();
    const Kernels& kernels = active_kernels();
    // Taken out while the GIL is released, so that no other thread can write to it.
    std::unique_ptr<KeptActivations> kept = std::move(kept_);
    if (kept && kept->kernels == &kernels && kept->inputs.is(points.inputs) &&
        kept->parameters == bytes_of(parameters))
      batch.activations = kept->buffer.reserve(0);
    const std::vector<double> totals = run_for_totals(kernels, call);
    kept_ = std::move(kept);
    return Doubles(parameter_count_, totals.data());
  }

  py::tuple loss(const py::array& parameters, const std::vector<const Term*>& terms,
                 const Doubles& curves, int threads) const {
    require(curves.ndim() == 2, "the curves must be rows of Chebyshev coefficients");
    std::vector<Batch> batches;
    for (const Term* term : terms) batches.push_back(batch_of(*term, curves.shape(0)));
    NetworkCall call = call_of(parameters, batches.data(), int(batches.size()), threads);
    call.curves = curves.data();
    call.curve_count = int(curves.shape(0));
    call.curve_terms = int(curves.shape(1));
    const std::vector<double> totals = run_for_totals(active_kernels(), call);
    return py::make_tuple(
        totals.back(), Doubles(parameter_count_, totals.data()),
        Doubles(Shape{curves.shape(0), curves.shape(1)}, totals.data() + parameter_count_));
  }

 private:
  static std::string_view bytes_of(const py::array& array) {
    return {static_cast<const char*>(array.data()), size_t(array.nbytes())};
  }

  static void run(const Kernels& kernels, const NetworkCall& call) {
    py::gil_scoped_release released;
    kernels.run_network(call);
  }

  std::vector<double> run_for_totals(const Kernels& kernels, NetworkCall& call) const {
    std::vector<double> totals(parameter_count_ + call.curve_count * call.curve_terms + 1);
    call.totals = totals.data();
    run(kernels, call);
    return totals;
  }

  Shape output_shape(const Batch& batch) const {
    return {batch.channels, widths_.back(), batch.points};
  }

  Batch batch_of(const Points& points) const {
    Batch batch = {};
    batch.channels = int(points.inputs.shape(0));
    batch.points = points.inputs.shape(2);
    require_array(points.inputs, {batch.channels, widths_.front(), batch.points}, is_double_,
                  "the inputs must be contiguous, with the network's precision and input count");
    batch.chains = points.chains.data();
    batch.chain_count = int(points.chains.size());
    batch.merged = points.merged;
    batch.inputs = points.inputs.data();
    return batch;
  }

  Batch batch_of(const Term& term, py::ssize_t curve_count) const {
    Batch batch = {};
    batch.points = term.times.size();
    if (term.points) batch = batch_of(*term.points);
    require_array(term.times, {batch.points}, is_double_, "a term needs one time a point");
    require_array(term.columns, {term.rows_read(Op::kColumn), batch.points}, is_double_,
                  "a term needs the columns that its tape reads");
    const int curves_read = term.rows_read(Op::kCurve);
    require(term.rows_read(Op::kOutput) <= batch.channels * widths_.back() &&
                curves_read <= curve_count,
            "the tape reads an output or a curve that does not exist");
    batch.tape = term.tape.data();
    batch.tape_length = int(term.tape.size());
    batch.columns = term.columns.data();
    batch.times = curves_read ? term.times.data() : nullptr;
    return batch;
  }

  NetworkCall call_of(const py::array& parameters, const Batch* batches, int count,
                      int threads) const {
    require_array(parameters, {parameter_count_}, is_double_,
                  "the parameters must be one contiguous vector that fits the network");
    require(threads >= 1, "at least one thread is needed");
    NetworkCall call = {};
    call.is_double = is_double_;
    call.threads = threads;
    call.widths = widths_.data();
    call.layers = int(widths_.size()) - 1;
    call.parameters = parameters.data();
    call.batches = batches;
    call.batch_count = count;
    return call;
  }

  std::vector<int> widths_;
  bool is_double_;
  py::ssize_t parameter_count_ = 0;
  std::unique_ptr<KeptActivations> kept_;
};

}  // namespace

void bind_network(py::module_& module) {
  module.attr("MAX_WIDTH") = kMaxWidth;
  py::enum_<Op>(module, "Op")
      .value("output", Op::kOutput)
      .value("column", Op::kColumn)
      .value("curve", Op::kCurve)
      .value("constant", Op::kConstant)
      .value("add", Op::kAdd)
      .value("sub", Op::kSubtract)
      .value("mul", Op::kMultiply)
      .value("div", Op::kDivide)
      .value("pow", Op::kPower)
      .value("sqrt", Op::kSqrt)
      .value("sin", Op::kSin)
      .value("cos", Op::kCos)
      .value("exp", Op::kExp)
      .value("log", Op::kLog)
      .value("tanh", Op::kTanh)
      .value("sinh", Op::kSinh)
      .value("cosh", Op::kCosh)
      .value("abs", Op::kAbs);
  py::class_<Points>(module, "Points")
      .def(py::init<py::array, const std::vector<std::pair<int, double>>&, bool>());
  py::class_<Term>(module, "Term")
      .def(py::init<std::optional<Points>, const std::vector<std::tuple<Op, int, int, double>>&,
                    py::array, py::array>());
  py::class_<Network>(module, "Network")
      .def(py::init<std::vector<int>, bool>())
      .def("forward", &Network::forward)
      .def("backward", &Network::backward)
      .def("loss", &Network::loss);
}

}  // namespace pinnproj
