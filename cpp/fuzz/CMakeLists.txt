# Coverage guides the fuzzer through the reader and what runs on a loaded model. Elsewhere it only costs time.
foreach(folder io stream model kalman)
  target_compile_options(psidx_${folder} PRIVATE -fsanitize=fuzzer-no-link)
endforeach()

add_executable(psidx_fuzz reader.cpp)
psidx_configure(psidx_fuzz)
target_compile_options(psidx_fuzz PRIVATE -fsanitize=fuzzer)
target_link_options(psidx_fuzz PRIVATE -fsanitize=fuzzer)
target_link_libraries(psidx_fuzz PRIVATE psidx_internal)
