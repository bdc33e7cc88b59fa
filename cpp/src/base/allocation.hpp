#pragma once

#include "base/errors.hpp"

namespace psidx {

/// Refuses a result of over 16 GiB before it is allocated, since the system may grant it and then kill the
/// process. The count is a double so that the caller's product cannot overflow.
inline void require_room(const char* what, double values, const char* advice) {
  constexpr double kLimit = 16;
  const double gibibytes = values * sizeof(double) / (1 << 30);
  if (gibibytes > kLimit)
    refuse(what, " would need ", gibibytes, " GiB, over the limit of ", kLimit, " GiB; ", advice);
}

}  // namespace psidx
