file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(psidx_test_objects OBJECT ${sources})
psidx_configure(psidx_test_objects)
add_custom_target(psidx_tests)

function(psidx_add_test_program kernels)
  add_executable(psidx_tests_${kernels} $<TARGET_OBJECTS:psidx_test_objects> ${psidx_objects_but_baseline}
                                        $<TARGET_OBJECTS:psidx_kernels_${kernels}>)
  target_link_libraries(psidx_tests_${kernels} PRIVATE Threads::Threads)
  add_dependencies(psidx_tests psidx_tests_${kernels})
endfunction()

# A program exits with 77 if the CPU lacks the instruction set.
function(psidx_add_test name kernels isa)
  add_test(NAME ${name} COMMAND psidx_tests_${kernels})
  set_tests_properties(${name} PROPERTIES ENVIRONMENT PSIDX_ISA=${isa} SKIP_RETURN_CODE 77 TIMEOUT 900)
endfunction()

psidx_add_test_program(baseline)
psidx_add_test(baseline baseline baseline)
foreach(variant ${psidx_variants})
  psidx_add_test(${variant} baseline ${variant})
endforeach()

# Kernels that this compiler or CPU would not otherwise run: MSVC's, and AVX-512's source on generic vectors.
if(NOT MSVC)
  psidx_add_kernels(plain baseline -DPSIDX_PLAIN_VECTORS)
  psidx_add_kernels(widest baseline -DPSIDX_WIDEST_VECTORS -Wno-psabi)
  foreach(kernels plain widest)
    psidx_add_test_program(${kernels})
    psidx_add_test(${kernels} ${kernels} baseline)
  endforeach()
endif()
