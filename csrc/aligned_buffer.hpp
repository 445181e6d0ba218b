// Page-aligned memory that only grows.
#pragma once

#include <cstdlib>
#include <memory>
#include <new>

namespace pinnproj {

class AlignedBuffer {
 public:
  // Growing discards the contents.
  void* reserve(size_t bytes) {
    if (bytes > capacity_) {
      constexpr size_t page = 4096;
      capacity_ = 0;
      memory_.reset();
      memory_.reset(std::aligned_alloc(page, (bytes + page - 1) / page * page));
      if (!memory_) throw std::bad_alloc();
      capacity_ = bytes;
    }
    return memory_.get();
  }

 private:
  struct Free {
    void operator()(void* memory) const { std::free(memory); }
  };
  std::unique_ptr<void, Free> memory_;
  size_t capacity_ = 0;
};

}  // namespace pinnproj
