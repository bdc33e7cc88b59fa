# Coverage guides the fuzzer through the reader and what runs on a loaded model. Elsewhere it only costs time.
set(core "${PROJECT_SOURCE_DIR}/cpp/src")
file(GLOB guided "${core}/io/*.cpp" "${core}/model/*.cpp" "${core}/decode/*.cpp" "${core}/steps/*.cpp")
set_property(SOURCE ${guided} TARGET_DIRECTORY psidx_core APPEND PROPERTY COMPILE_OPTIONS -fsanitize=fuzzer-no-link)
# Clang refuses a precompiled header that was built for other sanitizers.
set_property(SOURCE ${guided} TARGET_DIRECTORY psidx_core PROPERTY SKIP_PRECOMPILE_HEADERS ON)

add_executable(psidx_fuzz reader.cpp)
psidx_configure(psidx_fuzz)
target_compile_options(psidx_fuzz PRIVATE -fsanitize=fuzzer)
target_link_options(psidx_fuzz PRIVATE -fsanitize=fuzzer)
target_link_libraries(psidx_fuzz PRIVATE psidx_internal)
