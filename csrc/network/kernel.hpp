// The fused network kernel: each tile of points goes through every layer and back while in cache.
#pragma once

#include "common/threads.hpp"
#include "network/sine.hpp"
#include "network/tanh.hpp"
#include "network/tape.hpp"

namespace pinnproj {
namespace {

// Vectors that one channel of a tile takes, over the inputs and all layers.
inline size_t channel_vectors(const int* widths, int layers) {
  size_t neurons = 0;
  for (int layer = 0; layer <= layers; ++layer) neurons += widths[layer];
  return neurons * kTile;
}

// How one thread's memory is divided, in vectors.
struct Workspace {
  size_t parameters = 0, curves, activations, slopes, cotangents, registers, chebyshev;

  explicit Workspace(const NetworkCall& call) {
    size_t channels = 0, tape_length = 0, widest = call.widths[0];
    for (int i = 0; i < call.batch_count; ++i) {
      channels = larger<size_t>(channels, call.batches[i].channels);
      tape_length = larger<size_t>(tape_length, call.batches[i].tape_length);
    }
    for (int layer = 0; layer < call.layers; ++layer) {
      parameters += (call.widths[layer] + 1) * call.widths[layer + 1];
      widest = larger<size_t>(widest, call.widths[layer + 1]);
    }
    curves = call.curve_count * call.curve_terms;
    activations = channels * channel_vectors(call.widths, call.layers);
    slopes = call.is_sine ? activations : 0;
    cotangents = channels * widest * kTile;
    registers = tape_length * kTile;
    chebyshev = call.curve_terms * kTile;
  }

  size_t sums() const { return parameters + curves; }
  // The curves are scalars, so a vector for each is more than they need.
  size_t vectors() const {
    return sums() + curves + activations + slopes + 2 * (cotangents + registers) + chebyshev;
  }
};

// The tiles are cut into parts that shrink by halves. A free thread takes the next part, so a busy
// core does not hold up the rest; each part has its own totals, so the result does not depend on
// who took it.
struct Schedule {
  int threads, rounds = 1;

  template <class T>
  static Schedule of(const NetworkCall& call) {
    int64_t work = 0;
    for (int i = 0; i < call.batch_count; ++i)
      work += call.batches[i].count * call.batches[i].channels / kTilePoints<T>;
    Schedule schedule = {call.threads};
    // Each part costs about one channel of one tile to add up, so a small call gets few parts.
    while (schedule.rounds < 5 && work >= int64_t{8} * call.threads << schedule.rounds)
      ++schedule.rounds;
    return schedule;
  }

  int parts() const { return threads * rounds; }

  int64_t first_tile(int part, int64_t tiles) const {
    if (part == parts()) return tiles;
    const int round = part / threads, shift = smaller(round + 1, rounds - 1);
    const int64_t whole = int64_t{threads} << rounds;
    const int64_t done = whole - (whole >> round) + (part % threads) * ((whole / threads) >> shift);
    return (tiles * done + whole / 2) / whole;
  }
};

template <class T>
class NetworkWorker {
  using V = Vec<T>;
  using Register = typename TapeMachine<T>::Register;

 public:
  NetworkWorker(const NetworkCall& call, const Workspace& sizes, V* memory)
      : call_(call), sizes_(sizes) {
    const auto take = [&memory](size_t vectors) { return (memory += vectors) - vectors; };
    sums_ = take(sizes.sums());
    activations_ = take(sizes.activations);
    slopes_ = take(sizes.slopes);
    cotangent_ = take(sizes.cotangents);
    spare_ = take(sizes.cotangents);
    T* curves = reinterpret_cast<T*>(take(sizes.curves));
    for (size_t i = 0; i < sizes.curves; ++i) curves[i] = T(call.curves[i]);
    tape_ = {call.unknowns,
             curves,
             call.curve_terms,
             call.totals ? sums_ + sizes.parameters : nullptr,
             reinterpret_cast<Register*>(take(sizes.registers)),
             reinterpret_cast<Register*>(take(sizes.registers)),
             reinterpret_cast<Register*>(take(sizes.chebyshev))};
  }

  void run(const Schedule& schedule, int part, double* totals) {
    if (call_.totals) __builtin_memset(sums_, 0, sizes_.sums() * sizeof(V));
    for (int i = 0; i < call_.batch_count; ++i) {
      const Batch& batch = call_.batches[i];
      const int64_t tiles = (batch.count + kTilePoints<T> - 1) / kTilePoints<T>;
      const int64_t end = schedule.first_tile(part + 1, tiles);
      for (int64_t tile = schedule.first_tile(part, tiles); tile < end; ++tile)
        run_tile(batch, tile);
    }
    if (!call_.totals) return;
    for (size_t i = 0; i < sizes_.sums(); ++i) totals[i] = sum_lanes<T>(sums_[i]);
    totals[sizes_.sums()] = loss_;
  }

 private:
  void run_tile(const Batch& batch, int64_t tile) {
    const int64_t done = tile * kTilePoints<T>, start = batch.first + done;
    const TileSpan span = {start, batch.points,
                           int(smaller<int64_t>(kTilePoints<T>, batch.count - done))};
    const size_t vectors = batch.channels * channel_vectors(call_.widths, call_.layers);
    const int rows = batch.channels * call_.widths[call_.layers];
    V* outputs = activations_ + vectors - rows * kTile;

    if (batch.channels) forward(batch, span, activations_);
    if (batch.outputs) {
      for (int row = 0; row < rows; ++row)
        __builtin_memcpy(static_cast<T*>(batch.outputs) + row * batch.points + start,
                         outputs + row * kTile, span.count * sizeof(T));
      return;
    }
    if (batch.result_count) return store_residuals(batch, span, outputs, rows);
    if (batch.cotangents) {
      for (int row = 0; row < rows; ++row) {
        load_row<T>(batch.cotangents, row, span, cotangent_ + row * kTile);
        clear_spare_lanes<T>(span, cotangent_ + row * kTile);
      }
    } else {
      __builtin_memset(cotangent_, 0, rows * sizeof(Register));
      tape_.evaluate(batch, span, outputs);
      tape_.differentiate(batch, span, batch.tape_length - 1, cotangent_);
      loss_ += tape_.sum(span, batch.tape_length - 1);
    }
    if (!batch.channels) return;
    backward(batch, outputs,
             [&](const Matrix<T>& layer, size_t offset, const V* given, const V* in) {
               add_layer_gradient<T>(layer.rows, layer.columns, batch.channels, given, in,
                                     sums_ + offset);
               if (offset == 0 && batch.by_inputs) store_input_gradient(batch, span, layer, given);
             });
  }

  // `given` is the first layer's cotangent, which lies in one of the two buffers.
  void store_input_gradient(const Batch& batch, TileSpan span, const Matrix<T>& layer,
                            const V* given) {
    V* const found = given == cotangent_ ? spare_ : cotangent_;
    multiply<T>(layer.transposed(), nullptr, 1, given, found);
    for (int row = 0; row < layer.columns; ++row)
      store_row<T>(found + row * kTile, span.count,
                   static_cast<T*>(batch.by_inputs) + row * batch.points + span.start);
  }

  // One forward pass serves all of a point's residuals, and each has its own backward pass.
  void store_residuals(const Batch& batch, TileSpan span, const V* outputs, int rows) {
    const int64_t stride = call_.jacobian_stride;
    tape_.evaluate(batch, span, outputs);
    for (int k = 0; k < batch.result_count; ++k) {
      const int64_t index = batch.first_residual + k * batch.count + span.start - batch.first;
      store_row<T>(tape_.values[batch.results[k]], span.count,
                   static_cast<T*>(call_.residuals) + index);
      if (!call_.jacobian) continue;
      T* const jacobian = static_cast<T*>(call_.jacobian) + index;
      __builtin_memset(cotangent_, 0, rows * sizeof(Register));
      tape_.differentiate(batch, span, batch.results[k], cotangent_);
      T* const by_unknowns = jacobian + sizes_.parameters * stride;
      tape_.store_unknown_jacobian(batch, span, call_.unknown_count, by_unknowns, stride);
      tape_.store_curve_jacobian(batch, span, call_.curve_slots, call_.curve_count,
                                 by_unknowns + call_.unknown_count * stride, stride);
      if (!batch.channels) {
        for (size_t i = 0; i < sizes_.parameters; ++i)
          __builtin_memset(jacobian + i * stride, 0, span.count * sizeof(T));
        continue;
      }
      backward(batch, outputs,
               [&](const Matrix<T>& layer, size_t offset, const V* given, const V* in) {
                 store_layer_jacobian<T>(layer.rows, layer.columns, batch.channels, given, in,
                                         span.count, jacobian + offset * stride, stride);
               });
    }
  }

  V* slopes_at(const V* activations) const { return slopes_ + (activations - activations_); }

  Matrix<T> weights(int layer, size_t offset) const {
    const int columns = call_.widths[layer], rows = call_.widths[layer + 1];
    return {static_cast<const T*>(call_.parameters) + offset, rows, columns, columns, 1};
  }

  void forward(const Batch& batch, TileSpan span, V* in) const {
    for (int row = 0; row < batch.channels * call_.widths[0]; ++row)
      load_row<T>(batch.inputs, row, span, in + row * kTile);
    size_t offset = 0;
    for (int layer = 0; layer < call_.layers; ++layer) {
      const Matrix<T> matrix = weights(layer, offset);
      V* out = in + batch.channels * matrix.columns * kTile;
      multiply<T>(matrix, matrix.data + matrix.rows * matrix.columns, batch.channels, in, out);
      if (layer + 1 < call_.layers) {
        call_.is_sine ? activate_sine<T>(batch, matrix.rows, out, slopes_at(out))
                      : activate_tanh<T>(batch, matrix.rows, out);
      }
      offset += matrix.rows * (matrix.columns + 1);
      in = out;
    }
  }

  // `visit` gets each layer, its parameters' offset, its outputs' cotangent and its inputs.
  template <class Visit>
  void backward(const Batch& batch, const V* in, Visit visit) {
    V *cotangent = cotangent_, *earlier = spare_;
    size_t offset = sizes_.parameters;
    for (int layer = call_.layers - 1;; --layer) {
      offset -= (call_.widths[layer] + 1) * call_.widths[layer + 1];
      const Matrix<T> matrix = weights(layer, offset);
      in -= batch.channels * matrix.columns * kTile;
      visit(matrix, offset, cotangent, in);
      if (layer == 0) return;
      multiply<T>(matrix.transposed(), nullptr, batch.channels, cotangent, earlier);
      call_.is_sine ? pull_back_sine<T>(batch, matrix.columns, slopes_at(in), earlier)
                    : pull_back_tanh<T>(batch, matrix.columns, in, earlier);
      V* const used = cotangent;
      cotangent = earlier;
      earlier = used;
    }
  }

  const NetworkCall& call_;
  const Workspace& sizes_;
  double loss_ = 0;
  V *sums_, *activations_, *slopes_, *cotangent_, *spare_;
  TapeMachine<T> tape_;
};

template <class T>
void run_network_as(const NetworkCall& call) {
  const Workspace sizes(call);
  const size_t stride = (sizes.vectors() + 255) / 256 * 256;  // Threads share no page.
  const Schedule schedule = Schedule::of<T>(call);
  const size_t count = sizes.sums() + 1, worker_bytes = call.threads * stride * kVectorBytes;
  char* memory = static_cast<char*>(scratch(worker_bytes + schedule.parts() * count * 8));
  double* totals = reinterpret_cast<double*>(memory + worker_bytes);
#pragma omp parallel for schedule(dynamic) num_threads(call.threads)
  for (int part = 0; part < schedule.parts(); ++part) {
    Vec<T>* own = reinterpret_cast<Vec<T>*>(memory) + thread_number() * stride;
    NetworkWorker<T>(call, sizes, own).run(schedule, part, totals + part * count);
  }
  if (!call.totals) return;
  for (int part = 0; part < schedule.parts(); ++part)
    for (size_t i = 0; i < count; ++i) call.totals[i] += totals[part * count + i];
}

inline void run_network(const NetworkCall& call) {
  call.is_double ? run_network_as<double>(call) : run_network_as<float>(call);
}

}  // namespace
}  // namespace pinnproj
