#include "allocations.hpp"

#ifdef PSIDX_COUNTS_ALLOCATIONS
namespace {
thread_local long count = 0;
}

long psidx::test::allocations() { return count; }

extern "C" {
#ifdef PSIDX_UNDER_ASAN
int __sanitizer_install_malloc_and_free_hooks(void (*)(const volatile void*, std::size_t),
                                              void (*)(const volatile void*));
[[maybe_unused]] static const int hooked = __sanitizer_install_malloc_and_free_hooks(
    [](const volatile void*, std::size_t) { ++count; }, [](const volatile void*) {});
#else
void* __libc_malloc(std::size_t);
void* __libc_calloc(std::size_t, std::size_t);
void* __libc_realloc(void*, std::size_t);
void* __libc_memalign(std::size_t, std::size_t);

// Visible, so that they replace the C library's for libstdc++ too.
#pragma GCC visibility push(default)
void* malloc(std::size_t size) noexcept {
  ++count;
  return __libc_malloc(size);
}
void* calloc(std::size_t n, std::size_t size) noexcept {
  ++count;
  return __libc_calloc(n, size);
}
void* realloc(void* old, std::size_t size) noexcept {
  ++count;
  return __libc_realloc(old, size);
}
void* aligned_alloc(std::size_t to, std::size_t size) noexcept {
  ++count;
  return __libc_memalign(to, size);
}
#pragma GCC visibility pop
#endif
}
#endif
