#include "dispatch.hpp"

#include <atomic>
#include <cstdlib>
#include <memory>
#include <new>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace pinnproj {
namespace {

std::vector<const Kernels*> detect() {
  std::vector<const Kernels*> found;
#if defined(__x86_64__)
  __builtin_cpu_init();
  const bool avx2 =
      __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");  // And so F16C.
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

void* scratch(size_t bytes) {
  thread_local std::unique_ptr<void, decltype(&std::free)> memory(nullptr, std::free);
  thread_local size_t capacity = 0;
  if (bytes > capacity) {
    constexpr size_t page = 4096;
    capacity = 0;
    memory.reset(std::aligned_alloc(page, (bytes + page - 1) / page * page));
    if (!memory) throw std::bad_alloc();
    capacity = bytes;
  }
  return memory.get();
}

int thread_number() {
#ifdef _OPENMP
  return omp_get_thread_num();
#else
  return 0;
#endif
}

}  // namespace pinnproj
