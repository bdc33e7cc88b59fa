# A project outside psidx. It uses the installed package or, given PSIDX_SOURCE, builds psidx as its own part.
cmake_minimum_required(VERSION 3.20)
project(psidx_examples LANGUAGES CXX)

set(PSIDX_SOURCE "" CACHE PATH "A copy of psidx's source, to build in place of the installed package")
if(PSIDX_SOURCE)
  include(FetchContent)
  FetchContent_Declare(psidx SOURCE_DIR "${PSIDX_SOURCE}")
  FetchContent_MakeAvailable(psidx)
else()
  find_package(psidx 0.2 REQUIRED)
endif()

foreach(name fit_and_decode real_time exchange)
  add_executable(${name} ${name}.cpp)
  target_link_libraries(${name} PRIVATE psidx::psidx)
endforeach()

# Only a caller who includes psidx/eigen.hpp needs Eigen.
find_package(Eigen3 CONFIG QUIET)
if(TARGET Eigen3::Eigen)
  add_executable(with_eigen with_eigen.cpp)
  target_link_libraries(with_eigen PRIVATE psidx::psidx Eigen3::Eigen)
endif()
