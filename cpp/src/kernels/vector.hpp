// A vector of W doubles, for variant.cpp alone: everything here has internal linkage.
#pragma once

#include <cstring>

#include "kernels/kernels.hpp"

namespace psidx::kernels {
namespace {

#if defined(__AVX512F__) || defined(PSIDX_WIDEST_VECTORS)  // the second, to test this width on any CPU
constexpr int kWidth = 8;
#elif defined(__AVX2__)
constexpr int kWidth = 4;
#else
constexpr int kWidth = 2;
#endif

template <int W>
struct Lanes;
template <>
struct Lanes<1> {
  using type = double;
};

#if defined(__GNUC__) || defined(__clang__)  // clang-cl defines only the second
#define PSIDX_GNU_EXTENSIONS
#endif

#if defined(PSIDX_GNU_EXTENSIONS) && !defined(PSIDX_PLAIN_VECTORS)
#define PSIDX_INLINE inline __attribute__((always_inline))
#define PSIDX_UNROLL _Pragma("GCC unroll 8")
template <int W>
struct Lanes {
  typedef double type __attribute__((vector_size(8 * W)));
};
#else
#define PSIDX_INLINE inline
#define PSIDX_UNROLL
template <int W>
struct Lanes {
  struct type {
    double v[W];
    double operator[](int i) const { return v[i]; }
    friend type operator+(type a, type b) {
      for (int i = 0; i < W; ++i) a.v[i] += b.v[i];
      return a;
    }
    friend type operator-(type a, type b) { return a + -1.0 * b; }
    friend type operator*(type a, type b) {
      for (int i = 0; i < W; ++i) a.v[i] *= b.v[i];
      return a;
    }
    friend type operator*(double s, type a) {
      for (int i = 0; i < W; ++i) a.v[i] *= s;
      return a;
    }
  };
};
#endif

template <int W>
using Pack = typename Lanes<W>::type;
using Wide = Pack<kWidth>;

template <int W = kWidth>
PSIDX_INLINE Pack<W> load(const double* p) {
  Pack<W> v;
  std::memcpy(&v, p, sizeof v);
  return v;
}

/// GCC would otherwise load it again for each use.
PSIDX_INLINE Wide load_once(const double* p) {
  Wide v = load(p);
#if defined(PSIDX_GNU_EXTENSIONS) && defined(__AVX2__)
  asm("" : "+v"(v));
#endif
  return v;
}

template <class V>
PSIDX_INLINE void store(double* p, V v) {
  std::memcpy(p, &v, sizeof v);
}

/// Lane by lane, a < b ? yes : no.
template <class V>
PSIDX_INLINE V where_less(V a, V b, V yes, V no) {
#if defined(PSIDX_GNU_EXTENSIONS) && !defined(PSIDX_PLAIN_VECTORS)
  return a < b ? yes : no;
#else
  if constexpr (sizeof(V) == sizeof(double)) {
    return a < b ? yes : no;
  } else {
    for (int i = 0; i < int(sizeof(V) / sizeof(double)); ++i) no.v[i] = a[i] < b[i] ? yes[i] : no[i];
    return no;
  }
#endif
}

PSIDX_INLINE void prefetch([[maybe_unused]] const double* p) {
#ifdef PSIDX_GNU_EXTENSIONS
  __builtin_prefetch(p);
#endif
}

PSIDX_INLINE double total(Wide v) {
  double parts[kWidth];
  store(parts, v);
  Pack<2> sum = load<2>(parts);
  for (int i = 2; i < kWidth; i += 2) sum = sum + load<2>(parts + i);
  return sum[0] + sum[1];
}

PSIDX_INLINE Index lesser(Index a, Index b) { return a < b ? a : b; }

}  // namespace
}  // namespace psidx::kernels
