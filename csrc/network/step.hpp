// The loss and its gradient when the terms read the moments of the network's outputs.
//
// It takes three passes:
//   1. forward at the moment nodes, which gives the moments as Chebyshev curves in time;
//   2. forward and backward at the terms' points, which also gives the curves' gradient;
//   3. backward at the nodes, from that gradient to the parameters'.
// The third pass repeats the first one's work, since reading stored activations back is no faster.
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

// `terms` has the batches of the loss, and everything else but the curves.
template <class T>
void run_step(void (*run_network)(const NetworkCall&), NetworkCall terms, MomentNodes nodes,
              size_t parameter_count) {
  Batch& batch = nodes.batch;
  NetworkCall at_nodes = terms;
  at_nodes.batches = &batch;
  at_nodes.batch_count = 1;
  at_nodes.curve_count = at_nodes.curve_terms = 0;
  at_nodes.totals = nullptr;
  const int outputs = terms.widths[terms.layers];
  const int per_output = terms.curve_count / outputs * terms.curve_terms;

  std::vector<T> channels(batch.channels * outputs * batch.points);
  batch.outputs = channels.data();
  run_network(at_nodes);
  std::vector<NodeMoments> moments(
      outputs, NodeMoments(batch.channels, outputs, terms.curve_terms, nodes.cells, nodes.weights,
                           nodes.to_series));
  std::vector<double> curves(outputs * per_output);
  for (int k = 0; k < outputs; ++k)
    moments[k].add_curves(&channels[k * batch.points], &curves[k * per_output]);

  terms.curves = curves.data();
  run_network(terms);

  const double* curve_gradients = terms.totals + parameter_count;
  for (int k = 0; k < outputs; ++k)
    moments[k].pull_back(curve_gradients + k * per_output, &channels[k * batch.points]);
  batch.outputs = nullptr;
  batch.cotangents = channels.data();
  // This call has no curves and no loss, so it adds to the parameters' gradient alone.
  at_nodes.totals = terms.totals;
  run_network(at_nodes);
}

}  // namespace pinnproj
