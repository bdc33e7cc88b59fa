// Counts this thread's heap allocations at malloc, where Eigen's and operator new's both arrive.
#pragma once

#include <cstdlib>

#ifdef __has_feature
#if __has_feature(address_sanitizer)
#define PSIDX_UNDER_ASAN
#endif
#endif
#if defined(__SANITIZE_ADDRESS__) && !defined(PSIDX_UNDER_ASAN)
#define PSIDX_UNDER_ASAN
#endif

#if defined(PSIDX_UNDER_ASAN) || defined(__GLIBC__)
#define PSIDX_COUNTS_ALLOCATIONS
namespace psidx::test {
long allocations();
}
#endif
