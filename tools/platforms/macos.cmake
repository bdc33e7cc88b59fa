# macOS on Apple silicon, with the clang and libc++ of the ziglang package. Nothing can run its programs.
set(CMAKE_SYSTEM_NAME Darwin)
set(CMAKE_SYSTEM_PROCESSOR arm64)
set(CMAKE_CXX_COMPILER python -m ziglang c++ -target aarch64-macos)
set(CMAKE_DISABLE_PRECOMPILE_HEADERS ON)
# Linux has no install_name_tool. With the final names from the start, there is nothing for it to do.
set(CMAKE_INSTALL_NAME_TOOL false)
set(CMAKE_BUILD_WITH_INSTALL_RPATH ON)
