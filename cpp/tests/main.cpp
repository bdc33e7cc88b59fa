#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <limits>

#include "check.hpp"
#include "psidx/isa.hpp"

namespace psidx::test {
namespace {
std::vector<std::pair<std::string, void (*)()>>& registry() {
  static std::vector<std::pair<std::string, void (*)()>> tests;
  return tests;
}
}  // namespace

bool add(const char* name, void (*body)()) {
  registry().emplace_back(name, body);
  return true;
}

void fail(const char* file, int line, const std::string& what) {
  throw std::runtime_error(text(file, ":", line, ": ", what));
}

Mat noise(Index rows, Index cols, std::mt19937& random) {
  std::normal_distribution<double> normal;
  Mat out(rows, cols);
  for (Index i = 0; i < out.size(); ++i) out.data()[i] = normal(random);
  return out;
}

double distance(In a, In b) {
  constexpr double kFar = std::numeric_limits<double>::infinity();
  if (a.rows != b.rows || a.cols != b.cols) return kFar;
  double most = 0;
  for (Index i = 0; i < a.rows; ++i)
    for (Index j = 0; j < a.cols; ++j) {
      const double gap = std::abs(a(i, j) - b(i, j));
      most = std::isnan(gap) ? kFar : std::max(most, gap);
    }
  return most;
}

}  // namespace psidx::test

/// Runs the tests whose names contain the argument, or all. Exits with 77 if the CPU cannot run PSIDX_ISA.
int main(int argc, char** argv) {
  const std::vector<std::string> sets = psidx::instruction_sets();
  const char* wanted = std::getenv("PSIDX_ISA");
  if (wanted && *wanted && std::count(sets.begin(), sets.end(), wanted) == 0) return 77;
  int passed = 0;
  int failed = 0;
  for (const auto& [name, body] : psidx::test::registry()) {
    if (argc > 1 && name.find(argv[1]) == name.npos) continue;
    try {
      body();
      ++passed;
    } catch (const std::exception& error) {
      std::printf("FAILED %s: %s\n", name.c_str(), error.what());
      ++failed;
    }
  }
  std::printf("%s: %d passed, %d failed\n", psidx::instruction_set().c_str(), passed, failed);
  return failed > 0 || passed == 0;
}
