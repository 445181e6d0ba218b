// The two-loop recursion of L-BFGS. Each update of the direction shares a pass with the next
// product.
#pragma once

#include "common/simd.hpp"
#include "optimizers/call.hpp"

namespace pinnproj {
namespace {

// Sets x = scale * (x + factor * y), and returns the new x . z.
inline double update_and_dot(int64_t size, double scale, double* x, double factor, const double* y,
                             const double* z) {
  constexpr int lanes = kLanes<double>, chains = 4;
  Vec<double> sums[chains] = {};
  int64_t i = 0;
  for (; i + chains * lanes <= size; i += chains * lanes) {
    PINNPROJ_UNROLL
    for (int k = 0; k < chains; ++k) {
      const int64_t at = i + k * lanes;
      const Vec<double> updated = scale * (load(x + at) + factor * load(y + at));
      store(x + at, updated);
      sums[k] += updated * load(z + at);
    }
  }
  double sum = sum_lanes<double>(sums[0] + sums[1] + sums[2] + sums[3]);
  for (; i < size; ++i) sum += (x[i] = scale * (x[i] + factor * y[i])) * z[i];
  return sum;
}

inline void apply_lbfgs(const LbfgsCall& call) {
  const auto slot = [&](int age) { return (call.newest - age + call.history) % call.history; };
  const auto step = [&](int age) { return call.pairs + 2 * slot(age) * call.size; };
  const auto change = [&](int age) { return step(age) + call.size; };
  const auto pass = [&](double scale, double factor, const double* y, const double* z) {
    return update_and_dot(call.size, scale, call.vector, factor, y, z);
  };
  double* alpha = static_cast<double*>(scratch(call.count * sizeof(double)));
  double product = pass(1, 0, step(0), step(0));
  for (int age = 0; age < call.count; ++age) {
    alpha[age] = product / call.curvatures[slot(age)];
    const bool oldest = age + 1 == call.count;
    product = pass(oldest ? call.scale : 1, -alpha[age], change(age),
                   oldest ? change(age) : step(age + 1));
  }
  for (int age = call.count - 1; age >= 0; --age)
    product = pass(1, alpha[age] - product / call.curvatures[slot(age)], step(age),
                   age ? change(age - 1) : step(age));
}

}  // namespace
}  // namespace pinnproj
