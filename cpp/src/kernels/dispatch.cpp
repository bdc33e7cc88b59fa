#include <cstdlib>

#ifdef _WIN32
#include <windows.h>
#endif

#include "base/errors.hpp"
#include "kernels/kernels.hpp"
#include "psidx/isa.hpp"

namespace psidx {
namespace {

std::vector<const kernels::Table*> runnable() {
  std::vector<const kernels::Table*> tables{&kernels::baseline};
#if defined(PSIDX_X86_VARIANTS) && defined(_WIN32)
  // MSVC has no __builtin_cpu_supports. FMA came with AVX2.
  if (IsProcessorFeaturePresent(PF_AVX2_INSTRUCTIONS_AVAILABLE)) tables.push_back(&kernels::v3);
#elif defined(PSIDX_X86_VARIANTS)
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return tables;
  tables.push_back(&kernels::v3);
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
    tables.push_back(&kernels::v4);
#endif
  return tables;
}

const kernels::Table& choose() {
  const char* wanted = std::getenv("PSIDX_ISA");
  if (!wanted || !*wanted) return *runnable().back();
  for (const kernels::Table* table : runnable())
    if (std::string(table->name) == wanted) return *table;
  refuse("PSIDX_ISA is '", wanted, "', but this CPU runs only ", listed(instruction_sets()),
         "; unset it or name one of those");
}

}  // namespace

const kernels::Table& kernels::active() {
  static const Table& table = choose();
  return table;
}

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const kernels::Table* table : runnable()) names.emplace_back(table->name);
  return names;
}

std::string instruction_set() { return kernels::active().name; }

}  // namespace psidx
