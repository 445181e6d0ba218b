// From the network's series in time at the moment nodes to Chebyshev curves, and back.
//
// The curves are the Taylor coefficients in time of the mean, then those of the variance. The work
// is small and all in double. It is here because the same in NumPy would take a tenth of a step.
#pragma once

#include <cstddef>
#include <vector>

#include "network/call.hpp"

namespace pinnproj {

class NodeMoments {
 public:
  // For one of `outputs`. `to_series` is times x times, and takes values at the nodes to Chebyshev
  // coefficients.
  NodeMoments(int orders, int outputs, int times, size_t cells, const double* weights,
              const double* to_series)
      : orders_(orders),
        outputs_(outputs),
        times_(times),
        cells_(cells),
        weights_(weights),
        to_series_(to_series),
        means_(orders * times) {}

  // `channels` is orders x outputs x times x cells, and points at this output. Adds to `result`.
  template <class T>
  void add_curves(const T* channels, double* result) {
    for (int t = 0; t < times_; ++t) {
      for (int k = 0; k < orders_; ++k) {
        double mean = 0, variance = 0;
        for (size_t q = 0; q < cells_; ++q) mean += weights_[q] * channels[at(k, t) + q];
        means_[k * times_ + t] = mean;
        for (size_t q = 0; q < cells_; ++q) {
          double product = 0;
          for (int j = 0; j <= k; ++j)
            product += centred(channels, j, t, q) * centred(channels, k - j, t, q);
          variance += weights_[q] * product;
        }
        for (int c = 0; c < times_; ++c) {
          result[k * times_ + c] += mean * to_series_[t * times_ + c];
          result[(orders_ + k) * times_ + c] += variance * to_series_[t * times_ + c];
        }
      }
    }
  }

  // Replaces the channels that `add_curves` read by their cotangents.
  template <class T>
  void pull_back(const double* by_curves, T* channels) const {
    std::vector<double> by_moments(2 * orders_);
    for (int t = 0; t < times_; ++t) {
      for (int k = 0; k < 2 * orders_; ++k) {
        by_moments[k] = 0;
        for (int c = 0; c < times_; ++c)
          by_moments[k] += by_curves[k * times_ + c] * to_series_[t * times_ + c];
      }
      pull_back_at(t, by_moments.data(), channels, channels);
    }
  }

  // From the cotangents of the moments at one time to those of the channels. Coefficient j reaches
  // variance k only through coefficient k - j, since centred values sum to zero.
  template <class T>
  void pull_back_at(int time, const double* by_moments, const T* channels, T* cotangents) const {
    double values[kMaxOrder + 1];
    for (size_t q = 0; q < cells_; ++q) {
      for (int j = 0; j < orders_; ++j) values[j] = centred(channels, j, time, q);
      for (int j = 0; j < orders_; ++j) {
        double sum = by_moments[j];
        for (int k = j; k < orders_; ++k) sum += 2 * by_moments[orders_ + k] * values[k - j];
        cotangents[at(j, time) + q] = T(weights_[q] * sum);
      }
    }
  }

 private:
  size_t at(int order, int time) const {
    return (size_t(order) * outputs_ * times_ + time) * cells_;
  }

  template <class T>
  double centred(const T* channels, int order, int time, size_t cell) const {
    return channels[at(order, time) + cell] - means_[order * times_ + time];
  }

  int orders_, outputs_, times_;
  size_t cells_;
  const double *weights_, *to_series_;
  std::vector<double> means_;
};

}  // namespace pinnproj
