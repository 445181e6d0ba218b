#include "dispatch/dispatch.hpp"

#include <atomic>
#include <vector>

namespace pinnproj {
namespace {

std::vector<const Kernels*> detect() {
  std::vector<const Kernels*> found;
#if defined(__x86_64__)
  __builtin_cpu_init();
  const bool avx2 = __builtin_cpu_supports("avx2") &&
                    __builtin_cpu_supports("fma");  // Every such CPU has F16C too.
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
    found.push_back(&kAvx512Kernels);
  if (avx2) found.push_back(&kAvx2Kernels);
#endif
  found.push_back(&kPortableKernels);
  found.push_back(nullptr);
  return found;
}

std::atomic<const Kernels*> chosen{nullptr};

}  // namespace

const Kernels* const* supported_kernels() {
  static const std::vector<const Kernels*> found = detect();
  return found.data();
}

const Kernels& active_kernels() {
  const Kernels* kernels = chosen.load();
  return kernels ? *kernels : *supported_kernels()[0];
}

void activate_kernels(const Kernels& kernels) { chosen.store(&kernels); }

}  // namespace pinnproj
