file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
list(FILTER sources EXCLUDE REGEX "kernels/variant.cpp$")
add_library(psidx_core OBJECT ${sources})
psidx_configure(psidx_core)
set(objects $<TARGET_OBJECTS:psidx_core>)

# Only the plain kernels are compiled once per instruction set. They share no inline code with the rest,
# so the linker cannot hand an AVX copy of a function to a baseline caller.
function(psidx_add_kernels name)
  add_library(psidx_kernels_${name} OBJECT kernels/variant.cpp)
  psidx_configure(psidx_kernels_${name})
  target_compile_definitions(psidx_kernels_${name} PRIVATE PSIDX_VARIANT=${name})
  target_compile_options(psidx_kernels_${name} PRIVATE ${ARGN})
  if(NOT MSVC)
    target_compile_options(psidx_kernels_${name} PRIVATE -O3 -ffp-contract=fast)
  endif()
  set(objects ${objects} $<TARGET_OBJECTS:psidx_kernels_${name}> PARENT_SCOPE)
endfunction()

include(CheckCXXSourceCompiles)
check_cxx_source_compiles(
  "#if !defined(__x86_64__) || !defined(__GNUC__) || defined(_WIN32)\n#error\n#endif\nint main() {}" PSIDX_X86_VARIANTS)
psidx_add_kernels(baseline)
if(PSIDX_X86_VARIANTS)
  psidx_add_kernels(v3 -mavx2 -mfma -mtune=haswell)
  psidx_add_kernels(v4 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw)
  set_source_files_properties(kernels/dispatch.cpp PROPERTIES COMPILE_DEFINITIONS PSIDX_X86_VARIANTS)
endif()

# The whole core, private headers included, for the extension and the tests.
add_library(psidx_internal STATIC EXCLUDE_FROM_ALL ${objects})
set_target_properties(psidx_internal PROPERTIES LINKER_LANGUAGE CXX)
