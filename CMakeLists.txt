cmake_minimum_required(VERSION 3.20)
project(psidx VERSION 0.2.0 LANGUAGES CXX)

option(PSIDX_PYTHON "Build the Python extension in place of the C++ library" OFF)
option(PSIDX_TESTS "Build the C++ tests" OFF)
option(PSIDX_SANITIZE "Build with ASan and UBSan and, under clang, the fuzzer" OFF)
option(PSIDX_UNITY "Compile each folder as one file, since most of a file's time goes on Eigen" ON)
option(PSIDX_WERROR "Treat compiler warnings as errors" OFF)

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()

if(PSIDX_PYTHON)
  find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.metadata as m; print(m.distribution('cmeel-eigen').locate_file('cmeel.prefix'))"
    OUTPUT_VARIABLE eigen_hint OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  execute_process(COMMAND "${Python_EXECUTABLE}" -m pybind11 --cmakedir
                  OUTPUT_VARIABLE pybind11_hint OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  find_package(pybind11 CONFIG REQUIRED HINTS "${pybind11_hint}")
endif()
if(NOT TARGET Eigen3::Eigen)
  find_package(Eigen3 CONFIG QUIET HINTS "${eigen_hint}")
  if(NOT Eigen3_FOUND OR Eigen3_VERSION VERSION_LESS 3.4)
    message(FATAL_ERROR "psidx needs the headers of Eigen 3.4 or later to build, and did not find them. Install "
                        "them (apt install libeigen3-dev, brew install eigen, vcpkg install eigen3), add their "
                        "prefix to CMAKE_PREFIX_PATH, or define the target Eigen3::Eigen before adding psidx.")
  endif()
endif()
find_package(Threads REQUIRED)

if(PSIDX_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer)
  add_compile_definitions(_GLIBCXX_ASSERTIONS)
  add_link_options(-fsanitize=address,undefined)
endif()

function(psidx_configure target)
  target_compile_features(${target} PUBLIC cxx_std_17)
  target_include_directories(${target} PRIVATE "${PROJECT_SOURCE_DIR}/cpp/include" "${PROJECT_SOURCE_DIR}/cpp/src")
  target_link_libraries(${target} PRIVATE Eigen3::Eigen Threads::Threads)
  # Matrices start on a cache line, for the kernels' sake.
  target_compile_definitions(${target} PRIVATE EIGEN_MPL2_ONLY EIGEN_DONT_PARALLELIZE EIGEN_MAX_ALIGN_BYTES=64
                                               EIGEN_MAX_STATIC_ALIGN_BYTES=16 PSIDX_BUILDING)
  set_target_properties(${target} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden
                                             VISIBILITY_INLINES_HIDDEN ON UNITY_BUILD ${PSIDX_UNITY}
                                             UNITY_BUILD_BATCH_SIZE 0)
  if(MSVC)
    target_compile_options(${target} PRIVATE /W3 /bigobj /utf-8)
    target_compile_definitions(${target} PRIVATE NOMINMAX _CRT_SECURE_NO_WARNINGS)
  else()
    target_compile_options(${target} PRIVATE -Wall -Wextra $<$<BOOL:${PSIDX_WERROR}>:-Werror>)
    # The hot loops are in the kernels; -O3 elsewhere only lengthens the build. Some folders have no loop to speed up.
    if(target MATCHES "^(_core|psidx_(model|fit|evaluate|uncertainty|io|test_objects))$")
      target_compile_options(${target} PRIVATE $<$<CONFIG:Release>:-O1>)
    elseif(NOT target MATCHES "^psidx_kernels_")
      target_compile_options(${target} PRIVATE $<$<CONFIG:Release>:-O2>)
    endif()
  endif()
endfunction()

# Hidden visibility does not cover the standard library's templates. Were they exported, the dynamic linker
# could give us a caller's copy, built for another CPU. The arguments are patterns of mangled names.
function(psidx_export_only target)
  if(APPLE)
    set(symbols "${CMAKE_CURRENT_BINARY_DIR}/${target}.symbols")
    list(JOIN ARGN "\n_" lines)
    file(CONFIGURE OUTPUT "${symbols}" CONTENT "_${lines}\n")
    target_link_options(${target} PRIVATE "LINKER:-exported_symbols_list,${symbols}")
  elseif(UNIX AND NOT CYGWIN)
    set(script "${CMAKE_CURRENT_BINARY_DIR}/${target}.map")
    file(CONFIGURE OUTPUT "${script}" CONTENT "{ global: ${ARGN}; local: *; };\n")
    target_link_options(${target} PRIVATE "LINKER:--version-script=${script}")
  endif()
endfunction()

add_subdirectory(cpp/src)
if(NOT SKBUILD)
  include(cpp/cmake/library.cmake)
endif()
if(PSIDX_PYTHON)
  add_subdirectory(cpp/bindings)
endif()
if(PSIDX_TESTS)
  enable_testing()
  add_subdirectory(cpp/tests)
endif()
if(PSIDX_SANITIZE AND CMAKE_CXX_COMPILER_ID STREQUAL Clang)
  add_subdirectory(cpp/fuzz)
endif()
