// The check of an argument. Python sees its failure as a ValueError.
#pragma once

#include <stdexcept>

namespace pinnproj {

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

}  // namespace pinnproj
