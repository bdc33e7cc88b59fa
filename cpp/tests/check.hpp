// A test is TEST(name) { ... }. Kept this small so that the C++ tests need nothing but Eigen.
#pragma once

#include <random>
#include <string>

#include "base/errors.hpp"
#include "linalg/dense.hpp"

namespace psidx::test {

bool add(const char* name, void (*body)());
[[noreturn]] void fail(const char* file, int line, const std::string& what);

/// Standard normal entries.
Mat noise(Index rows, Index cols, std::mt19937& random);
/// The largest difference; infinite if the shapes differ or a value is NaN.
double distance(In a, In b);

}  // namespace psidx::test

#define TEST(name)                                                 \
  static void name();                                              \
  static const bool name##_added = psidx::test::add(#name, &name); \
  static void name()

#define CHECK(condition) ((condition) ? void() : psidx::test::fail(__FILE__, __LINE__, #condition))

#define CHECK_CLOSE(a, b, tolerance)                                                         \
  do {                                                                                       \
    const double gap_ = psidx::test::distance(a, b);                                         \
    if (!(gap_ <= (tolerance)))                                                              \
      psidx::test::fail(__FILE__, __LINE__, psidx::text(#a " and " #b " differ by ", gap_)); \
  } while (false)

/// The statement must throw an Error with `words` in its message.
#define CHECK_THROWS(Error, statement, words)                                          \
  do {                                                                                 \
    std::string said_ = "nothing was thrown";                                          \
    try {                                                                              \
      static_cast<void>(statement);                                                    \
    } catch (const Error& error) {                                                     \
      said_ = error.what();                                                            \
    }                                                                                  \
    if (said_.find(words) == said_.npos) psidx::test::fail(__FILE__, __LINE__, said_); \
  } while (false)

#define CHECK_REFUSES(statement, words) CHECK_THROWS(std::invalid_argument, statement, words)
#define CHECK_FAILS_NUMERICALLY(statement, words) CHECK_THROWS(psidx::NumericalError, statement, words)
