// The loss and its gradient when the terms read the moments of the network's outputs.
//
// It takes three passes:
//   1. forward at the moment nodes, which gives the moments as Chebyshev curves in time;
//   2. forward and backward at the terms' points, which also gives the curves' gradient;
//   3. backward at the nodes, from that gradient to the parameters'.
// The third pass repeats the first one's work, since reading stored activations back is no faster.
//
// Residuals need the first two passes, forward only. For their Jacobian, the second pass gives each
// residual's derivatives by the parameters and by the curves, and the third those of the curves.
#pragma once

#include <vector>

#include "network/call.hpp"
#include "network/node_moments.hpp"

namespace pinnproj {

struct MomentNodes {
  Batch batch;  // Every cell at the first time, then every cell at the next.
  size_t cells;
  const double* weights;    // One a cell. They sum to one.
  const double* to_series;  // times x times: from values at the nodes to Chebyshev coefficients.
};

using RunNetwork = void (*)(const NetworkCall&);

// The first pass, and the ways back from its curves.
template <class T>
class MomentCurves {
 public:
  // `terms` has everything but the curves.
  MomentCurves(RunNetwork run_network, const NetworkCall& terms, const MomentNodes& nodes)
      : run_network_(run_network),
        call_(terms),
        nodes_(nodes),
        outputs_(terms.widths[terms.layers]),
        times_(terms.curve_terms),
        per_output_(terms.curve_count / outputs_),
        channels_(nodes.batch.channels * outputs_ * nodes.batch.points),
        moments_(outputs_, NodeMoments(nodes.batch.channels, outputs_, times_, nodes.cells,
                                       nodes.weights, nodes.to_series)),
        curves_(terms.curve_count * times_) {
    call_.curve_count = call_.curve_terms = 0;
    Batch batch = nodes.batch;
    batch.outputs = channels_.data();
    run(batch, nullptr, terms.threads);
    for (int k = 0; k < outputs_; ++k)
      moments_[k].add_curves(&channels_[k * batch.points], &curves_[k * per_output_ * times_]);
  }

  const double* curves() const { return curves_.data(); }

  // Adds to the parameters' gradient. This uses the channels up.
  void pull_back(const double* by_curves, double* gradient) {
    Batch batch = nodes_.batch;
    for (int k = 0; k < outputs_; ++k)
      moments_[k].pull_back(by_curves + k * per_output_ * times_, &channels_[k * batch.points]);
    batch.cotangents = channels_.data();
    run(batch, gradient, call_.threads);
  }

  // Adds the gradient of each slot's curve at each node time to a row of `rows`. The kernel adds a
  // loss of zero after each gradient, so `stride` must exceed the number of parameters.
  void add_gradients_at_nodes(const int* slots, size_t stride, double* rows) const {
    const int64_t points = nodes_.batch.points;
    for (int curve = 0; curve < outputs_ * per_output_; ++curve) {
      if (slots[curve] < 0) continue;
      const int k = curve / per_output_;
      std::vector<T> cotangents(channels_.size());
      std::vector<double> by_moments(per_output_);
      by_moments[curve % per_output_] = 1;
#pragma omp parallel for schedule(dynamic) num_threads(call_.threads)
      for (int time = 0; time < times_; ++time) {
        moments_[k].pull_back_at(time, by_moments.data(), &channels_[k * points],
                                 &cotangents[k * points]);
        Batch batch = nodes_.batch;
        batch.first = time * nodes_.cells;
        batch.count = nodes_.cells;
        batch.cotangents = cotangents.data();
        run(batch, rows + (slots[curve] * times_ + time) * stride, 1);
      }
    }
  }

 private:
  void run(const Batch& batch, double* totals, int threads) const {
    NetworkCall call = call_;
    call.batches = &batch;
    call.batch_count = 1;
    call.totals = totals;
    call.threads = threads;
    run_network_(call);
  }

  RunNetwork run_network_;
  NetworkCall call_;
  MomentNodes nodes_;
  int outputs_, times_, per_output_;
  std::vector<T> channels_;
  std::vector<NodeMoments> moments_;
  std::vector<double> curves_;
};

template <class T>
void run_step(RunNetwork run_network, NetworkCall terms, const MomentNodes& nodes,
              size_t parameter_count) {
  MomentCurves<T> moments(run_network, terms, nodes);
  terms.curves = moments.curves();
  run_network(terms);
  moments.pull_back(terms.totals + parameter_count, terms.totals);
}

// With a Jacobian, `node_gradients` gets parameter_count + 1 numbers for each slot and node time.
template <class T>
void run_residuals(RunNetwork run_network, NetworkCall terms, const MomentNodes& nodes,
                   size_t parameter_count, double* node_gradients) {
  const MomentCurves<T> moments(run_network, terms, nodes);
  terms.curves = moments.curves();
  run_network(terms);
  if (terms.jacobian)
    moments.add_gradients_at_nodes(terms.curve_slots, parameter_count + 1, node_gradients);
}

}  // namespace pinnproj
