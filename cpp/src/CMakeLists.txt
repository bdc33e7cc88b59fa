# Each folder may use only those before it. tools/check_layers.py reads this list.
set(layers base kernels linalg kalman stochastic cells passes model psid inputs fit tune evaluate uncertainty stream io)

set(objects "")
foreach(folder ${layers})
  file(GLOB sources CONFIGURE_DEPENDS ${folder}/*.cpp)
  list(FILTER sources EXCLUDE REGEX "kernels/variant.cpp$")
  add_library(psidx_${folder} OBJECT ${sources})
  psidx_configure(psidx_${folder})
  list(APPEND objects $<TARGET_OBJECTS:psidx_${folder}>)
endforeach()
if(PSIDX_SANITIZE)
  # Optimising Eigen's instrumented decompositions would take longer than all the rest.
  set_source_files_properties(linalg/decompose.cpp PROPERTIES COMPILE_OPTIONS -O0)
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
  "#if !defined(__x86_64__) && !defined(_M_X64)\n#error\n#endif\nint main() {}" PSIDX_X86_64)
psidx_add_kernels(baseline baseline)
set(variants "")
if(PSIDX_X86_64)
  set_source_files_properties(kernels/dispatch.cpp PROPERTIES COMPILE_DEFINITIONS PSIDX_X86_VARIANTS)
  set(avx2 -mavx2 -mfma -mtune=haswell)
  if(MSVC)
    set(avx2 /arch:AVX2)
  elseif(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    # GCC spills 32-byte vectors with aligned moves, but on Windows aligns the stack only to 16.
    list(APPEND avx2 -Wa,-muse-unaligned-vector-move)
  endif()
  psidx_add_kernels(v3 v3 ${avx2})
  set(variants v3)
  if(NOT WIN32)
    psidx_add_kernels(v4 v4 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw)
    list(APPEND variants v4)
  endif()
endif()

foreach(variant ${variants})
  list(APPEND objects $<TARGET_OBJECTS:psidx_kernels_${variant}>)
endforeach()
set(psidx_variants ${variants} PARENT_SCOPE)
# The tests link other builds of the baseline kernels in its place.
set(psidx_objects_but_baseline ${objects} PARENT_SCOPE)
list(APPEND objects $<TARGET_OBJECTS:psidx_kernels_baseline>)
set(psidx_objects ${objects} PARENT_SCOPE)

# The whole core, private headers included, for the extension and the tests.
add_library(psidx_internal STATIC EXCLUDE_FROM_ALL ${objects})
set_target_properties(psidx_internal PROPERTIES LINKER_LANGUAGE CXX)
