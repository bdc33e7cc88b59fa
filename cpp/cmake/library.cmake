# psidx::psidx, and the package that find_package reads. The library is shared whatever BUILD_SHARED_LIBS
# says: linked statically, its copies of Eigen's inline functions would merge with a caller's.
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

add_library(psidx SHARED ${psidx_objects})
add_library(psidx::psidx ALIAS psidx)
target_compile_features(psidx PUBLIC cxx_std_17)
target_include_directories(psidx PUBLIC "$<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>"
                                        "$<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>")
target_link_libraries(psidx PRIVATE Threads::Threads)
set_target_properties(psidx PROPERTIES LINKER_LANGUAGE CXX VERSION ${PROJECT_VERSION}
                                       SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})
# The last pattern is the type information of the exceptions.
psidx_export_only(psidx "_ZN5psidx*" "_ZNK5psidx*" "_ZT?N5psidx14NumericalErrorE")

set(package_dir "${CMAKE_INSTALL_LIBDIR}/cmake/psidx")
write_basic_package_version_file(psidxConfigVersion.cmake COMPATIBILITY SameMinorVersion)
install(TARGETS psidx EXPORT psidx)
install(EXPORT psidx NAMESPACE psidx:: FILE psidxConfig.cmake DESTINATION "${package_dir}")
install(FILES "${PROJECT_BINARY_DIR}/psidxConfigVersion.cmake" DESTINATION "${package_dir}")
install(DIRECTORY "${PROJECT_SOURCE_DIR}/cpp/include/psidx" TYPE INCLUDE)
install(FILES "${PROJECT_SOURCE_DIR}/LICENSE" "${PROJECT_SOURCE_DIR}/THIRD_PARTY_NOTICES"
        DESTINATION "${CMAKE_INSTALL_DOCDIR}")
