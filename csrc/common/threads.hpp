// Each thread's number and working memory.
#pragma once

#include <cstddef>

namespace pinnproj {

// Page-aligned memory of the calling thread, valid until its next call. It is kept between calls
// because faulting fresh pages in costs as much as a small kernel.
void* scratch(size_t bytes);

// The caller's number among the OpenMP threads, or zero without OpenMP.
int thread_number();

// How many OpenMP threads run the caller's region.
int thread_count();

}  // namespace pinnproj
