#include "common/threads.hpp"

#include <cstdlib>
#include <memory>
#include <new>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace pinnproj {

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

int thread_count() {
#ifdef _OPENMP
  return omp_get_num_threads();
#else
  return 1;
#endif
}

}  // namespace pinnproj
