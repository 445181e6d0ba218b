// Python's view of the network kernel. Every size is checked here, so that the kernel need not.
#include <pybind11/stl.h>

#include <algorithm>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "bindings/bindings.hpp"
#include "dispatch/dispatch.hpp"
#include "network/step.hpp"

namespace py = pybind11;

namespace pinnproj {
namespace {

using Shape = std::vector<py::ssize_t>;
// An instruction as Python gives it: the op's name, a, b and the constant.
using Step = std::tuple<std::string, int, int, double>;

void require_array(const py::array& array, const Shape& shape, bool is_double, const char* what) {
  require(array.dtype().is(is_double ? py::dtype::of<double>() : py::dtype::of<float>()) &&
              (array.flags() & py::array::c_style) &&
              Shape(array.shape(), array.shape() + array.ndim()) == shape,
          what);
}

Op op_named(const std::string& name) {
  for (const NamedOp& known : kOps)
    if (name == known.name) return known.op;
  throw py::value_error("the kernel has no op named " + name);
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

// A pointwise loss, or residuals in the registers `results`, at the points that `times` counts.
struct Term {
  std::optional<Points> points;
  std::vector<Instruction> tape;
  py::array columns, times;
  std::vector<int> results;

  Term(std::optional<Points> at, const std::vector<Step>& steps, py::array per_point,
       py::array unit_times, std::vector<int> registers)
      : points(std::move(at)),
        columns(std::move(per_point)),
        times(std::move(unit_times)),
        results(std::move(registers)) {
    for (const int result : results)
      require(result >= 0 && result < int(steps.size()), "a result must be one of the registers");
    require(!steps.empty() && columns.ndim() == 2, "a term needs a tape, and columns in rows");
    for (const auto& [name, a, b, constant] : steps) {
      const Op op = op_named(name);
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

// Where the moments are taken: every cell at the first time, then at the next.
struct Nodes {
  Points points;
  Doubles weights, to_series;

  Nodes(Points at, Doubles of_cells, Doubles matrix)
      : points(std::move(at)), weights(std::move(of_cells)), to_series(std::move(matrix)) {
    require(to_series.ndim() == 2 && to_series.shape(0) == to_series.shape(1) &&
                points.inputs.shape(2) == to_series.shape(0) * weights.size(),
            "the nodes must be times x cells, with a square matrix over the times");
    require(points.inputs.shape(0) <= kMaxOrder + 1, "the nodes carry one series in time");
  }
};

// The first of a term's points to visit, and how many.
using Rows = std::pair<int64_t, int64_t>;

class Network {
 public:
  Network(std::vector<int> widths, bool is_double, bool is_sine)
      : widths_(std::move(widths)), is_double_(is_double), is_sine_(is_sine) {
    require(widths_.size() >= 2, "a network needs inputs and outputs");
    for (size_t i = 0; i < widths_.size(); ++i) {
      require(widths_[i] >= 1 && widths_[i] <= kMaxWidth, "widths must be from 1 to 128");
      if (i) parameter_count_ += (widths_[i - 1] + 1) * widths_[i];
    }
  }

  py::array forward(const Doubles& parameters, const Points& points, int threads) const {
    return is_double_ ? forward_as<double>(parameters, points, threads)
                      : forward_as<float>(parameters, points, threads);
  }

  // The parameters' gradient, from the cotangents of what `forward` gives. `by_inputs`, if given,
  // is filled with the gradient of the inputs' values.
  Doubles backward(const Doubles& parameters, const Points& points, const py::array& cotangents,
                   std::optional<py::array> by_inputs, int threads) const {
    Batch batch = batch_of(points);
    require_array(cotangents, {batch.channels, widths_.back(), batch.points}, is_double_,
                  "the cotangents do not fit the outputs");
    batch.cotangents = cotangents.data();
    if (by_inputs) {
      require_array(*by_inputs, {widths_.front(), batch.points}, is_double_,
                    "the inputs' gradient does not fit the inputs");
      batch.by_inputs = by_inputs->mutable_data();
    }
    return is_double_ ? backward_as<double>(parameters, batch, threads)
                      : backward_as<float>(parameters, batch, threads);
  }

  // The sum of the terms, and its gradient. Their curves are the moments at the nodes, if any.
  py::tuple loss(const Doubles& parameters, const std::vector<const Term*>& terms,
                 const Nodes* nodes, int threads) const {
    return is_double_ ? loss_as<double>(parameters, terms, nodes, threads)
                      : loss_as<float>(parameters, terms, nodes, threads);
  }

  // Fills `out` term by term, and in each term result by result. `jacobian` is as in NetworkCall,
  // with a slot for each of `curves`. Returns those curves' gradients at the node times. What
  // `parameters` holds beyond the network's are the unknowns.
  Doubles residuals(const Doubles& parameters, const std::vector<const Term*>& terms,
                    const std::vector<Rows>& rows, const Nodes* nodes, py::array out,
                    std::optional<py::array> jacobian, const std::vector<int>& curves,
                    int threads) const {
    require(rows.size() == terms.size(), "each term needs its rows");
    const int unknowns = int(std::max<py::ssize_t>(0, parameters.size() - parameter_count_));
    std::vector<Batch> batches = batches_of(terms, nodes, unknowns);
    NetworkCall call = call_of(nullptr, batches.data(), int(batches.size()), threads, nodes);
    call.unknown_count = unknowns;
    std::vector<int> slots(call.curve_count, -1);
    for (size_t slot = 0; slot < curves.size(); ++slot) slots.at(curves[slot]) = int(slot);
    int64_t count = 0;
    for (size_t i = 0; i < terms.size(); ++i) {
      Batch& batch = batches[i];
      std::tie(batch.first, batch.count) = rows[i];
      require(batch.first >= 0 && batch.count >= 0 && batch.count <= batch.points - batch.first &&
                  !terms[i]->results.empty(),
              "a term needs results, and rows among its points");
      for (const Instruction& step : terms[i]->tape)
        require(step.op != Op::kCurve || slots[step.a] >= 0, "a curve that is read needs a slot");
      batch.results = terms[i]->results.data();
      batch.result_count = int(terms[i]->results.size());
      batch.first_residual = count;
      count += batch.result_count * batch.count;
    }
    require_array(out, {count}, is_double_, "the residuals do not fit the terms");
    call.residuals = out.mutable_data();
    const py::ssize_t curve_rows = jacobian ? curves.size() * call.curve_terms : 0;
    if (jacobian) {
      call.jacobian_stride =
          jacobian->ndim() == 2 ? std::max<int64_t>(count, jacobian->shape(1)) : count;
      require_array(*jacobian, {parameter_count_ + unknowns + curve_rows, call.jacobian_stride},
                    is_double_, "the Jacobian does not fit the terms");
      call.jacobian = jacobian->mutable_data();
      call.curve_slots = slots.data();
    }
    Doubles gradients(Shape{curve_rows, parameter_count_ + 1});
    std::fill_n(gradients.mutable_data(), gradients.size(), 0.0);
    is_double_ ? residuals_as<double>(parameters, call, nodes, gradients.mutable_data())
               : residuals_as<float>(parameters, call, nodes, gradients.mutable_data());
    return gradients;
  }

 private:
  template <class T>
  void residuals_as(const Doubles& parameters, NetworkCall call, const Nodes* nodes,
                    double* gradients) const {
    const std::vector<T> rounded = round_parameters<T>(parameters, call.unknown_count);
    call.parameters = rounded.data();
    call.unknowns = parameters.data() + parameter_count_;
    const MomentNodes moments = nodes ? moment_nodes(*nodes) : MomentNodes{};
    py::gil_scoped_release released;
    const auto run_network = active_kernels().run_network;
    nodes ? run_residuals<T>(run_network, call, moments, parameter_count_, gradients)
          : run_network(call);
  }

  template <class T>
  py::array forward_as(const Doubles& parameters, const Points& points, int threads) const {
    const std::vector<T> rounded = round_parameters<T>(parameters);
    Batch batch = batch_of(points);
    py::array_t<T> outputs(Shape{batch.channels, widths_.back(), batch.points});
    batch.outputs = outputs.mutable_data();
    const NetworkCall call = call_of(rounded.data(), &batch, 1, threads);
    {
      py::gil_scoped_release released;
      active_kernels().run_network(call);
    }
    return outputs;
  }

  template <class T>
  Doubles backward_as(const Doubles& parameters, const Batch& batch, int threads) const {
    const std::vector<T> rounded = round_parameters<T>(parameters);
    NetworkCall call = call_of(rounded.data(), &batch, 1, threads);
    std::vector<double> totals(parameter_count_ + 1);
    call.totals = totals.data();
    {
      py::gil_scoped_release released;
      active_kernels().run_network(call);
    }
    return Doubles(parameter_count_, totals.data());
  }

  template <class T>
  py::tuple loss_as(const Doubles& parameters, const std::vector<const Term*>& terms,
                    const Nodes* nodes, int threads) const {
    const std::vector<T> rounded = round_parameters<T>(parameters);
    const std::vector<Batch> batches = batches_of(terms, nodes, 0);
    NetworkCall call = call_of(rounded.data(), batches.data(), int(batches.size()), threads, nodes);
    const MomentNodes moments = nodes ? moment_nodes(*nodes) : MomentNodes{};
    std::vector<double> totals(parameter_count_ + call.curve_count * call.curve_terms + 1);
    call.totals = totals.data();
    {
      py::gil_scoped_release released;
      const auto run_network = active_kernels().run_network;
      nodes ? run_step<T>(run_network, call, moments, parameter_count_) : run_network(call);
    }
    return py::make_tuple(totals.back(), Doubles(parameter_count_, totals.data()));
  }

  template <class T>
  std::vector<T> round_parameters(const Doubles& parameters, int unknowns = 0) const {
    require(parameters.size() == parameter_count_ + unknowns,
            "the parameters do not fit the network");
    return std::vector<T>(parameters.data(), parameters.data() + parameter_count_);
  }

  Batch batch_of(const Points& points) const {
    Batch batch = {};
    batch.channels = int(points.inputs.shape(0));
    batch.count = batch.points = points.inputs.shape(2);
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
    batch.count = batch.points = term.times.size();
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

  int curve_count(const Nodes* nodes) const {
    return nodes ? 2 * int(nodes->points.inputs.shape(0)) * widths_.back() : 0;
  }

  std::vector<Batch> batches_of(const std::vector<const Term*>& terms, const Nodes* nodes,
                                int unknowns) const {
    std::vector<Batch> batches;
    for (const Term* term : terms) {
      require(term, "a term cannot be None");
      require(term->rows_read(Op::kUnknown) <= unknowns,
              "the tape reads an unknown that is not given");
      batches.push_back(batch_of(*term, curve_count(nodes)));
    }
    return batches;
  }

  MomentNodes moment_nodes(const Nodes& nodes) const {
    return {batch_of(nodes.points), size_t(nodes.weights.size()), nodes.weights.data(),
            nodes.to_series.data()};
  }

  NetworkCall call_of(const void* parameters, const Batch* batches, int count, int threads,
                      const Nodes* nodes = nullptr) const {
    require(threads >= 1, "at least one thread is needed");
    NetworkCall call = {};
    call.is_double = is_double_;
    call.is_sine = is_sine_;
    call.curve_count = curve_count(nodes);
    call.curve_terms = nodes ? int(nodes->to_series.shape(0)) : 0;
    call.threads = threads;
    call.widths = widths_.data();
    call.layers = int(widths_.size()) - 1;
    call.parameters = parameters;
    call.batches = batches;
    call.batch_count = count;
    return call;
  }

  std::vector<int> widths_;
  bool is_double_, is_sine_;
  py::ssize_t parameter_count_ = 0;
};

}  // namespace

void bind_network(py::module_& module) {
  module.attr("MAX_WIDTH") = kMaxWidth;
  py::list names;
  for (const NamedOp& known : kOps) names.append(known.name);
  module.attr("OPS") = py::frozenset(names);
  py::class_<Points>(module, "Points")
      .def(py::init<py::array, const std::vector<std::pair<int, double>>&, bool>());
  py::class_<Term>(module, "Term")
      .def(py::init<std::optional<Points>, const std::vector<Step>&, py::array, py::array,
                    std::vector<int>>(),
           py::arg("points"), py::arg("tape"), py::arg("columns"), py::arg("times"),
           py::arg("results") = std::vector<int>());
  py::class_<Nodes>(module, "Nodes").def(py::init<Points, Doubles, Doubles>());
  py::class_<Network>(module, "Network")
      .def(py::init<std::vector<int>, bool, bool>(), py::arg("widths"), py::arg("is_double"),
           py::arg("is_sine") = false)
      .def("residuals", &Network::residuals)
      .def("forward", &Network::forward)
      .def("backward", &Network::backward)
      .def("loss", &Network::loss);
}

}  // namespace pinnproj
