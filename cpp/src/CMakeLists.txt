file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
list(FILTER sources EXCLUDE REGEX "kernels/variant.cpp$")
add_library(psidx_core OBJECT ${sources})
psidx_configure(psidx_core)
psidx_precompile(psidx_core)
set(decompositions linalg/svd.cpp linalg/eigenvalues.cpp linalg/solve.cpp)
set_source_files_properties(${decompositions} kernels/dispatch.cpp PROPERTIES SKIP_PRECOMPILE_HEADERS ON)
if(PSIDX_SANITIZE)
  # Optimising Eigen's instrumented decompositions would take longer than all the rest.
  set_source_files_properties(${decompositions} PROPERTIES COMPILE_OPTIONS -O0)
endif()

# Only the plain kernels are compiled once per instruction set. They share no inline code with the rest,
# so the linker cannot hand an AVX copy of a function to a baseline caller.
function(psidx_add_kernels name table)
  add_library(psidx_kernels_${name} OBJECT EXCLUDE_FROM_ALL "${PROJECT_SOURCE_DIR}/cpp/src/kernels/variant.cpp")
  psidx_configure(psidx_kernels_${name})
  target_compile_definitions(psidx_kernels_${name} PRIVATE PSIDX_VARIANT=${table})
  target_compile_options(psidx_kernels_${name} PRIVATE ${ARGN})
  if(NOT MSVC)
    target_compile_options(psidx_kernels_${name} PRIVATE $<$<NOT:$<BOOL:${PSIDX_SANITIZE}>>:-O3> -ffp-contract=fast)
  endif()
endfunction()

include(CheckCXXSourceCompiles)
check_cxx_source_compiles(
  "#if !defined(__x86_64__) || !defined(__GNUC__) || defined(_WIN32)\n#error\n#endif\nint main() {}" PSIDX_X86_VARIANTS)
psidx_add_kernels(baseline baseline)
set(objects $<TARGET_OBJECTS:psidx_core>)
if(PSIDX_X86_VARIANTS)
  psidx_add_kernels(v3 v3 -mavx2 -mfma -mtune=haswell)
  psidx_add_kernels(v4 v4 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw)
  list(APPEND objects $<TARGET_OBJECTS:psidx_kernels_v3> $<TARGET_OBJECTS:psidx_kernels_v4>)
  set_source_files_properties(kernels/dispatch.cpp PROPERTIES COMPILE_DEFINITIONS PSIDX_X86_VARIANTS)
endif()
# The tests link other builds of the baseline kernels in its place.
set(psidx_objects_but_baseline ${objects} PARENT_SCOPE)
list(APPEND objects $<TARGET_OBJECTS:psidx_kernels_baseline>)
set(psidx_objects ${objects} PARENT_SCOPE)

# The whole core, private headers included, for the extension and the tests.
add_library(psidx_internal STATIC EXCLUDE_FROM_ALL ${objects})
set_target_properties(psidx_internal PROPERTIES LINKER_LANGUAGE CXX)
