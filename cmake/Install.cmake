# The installed files, and the Debian package of them
include(CMakePackageConfigHelpers)
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/sstepcg)

install(TARGETS sstepcg EXPORT sstepcgTargets)
install(FILES include/sstepcg.h TYPE INCLUDE)
install(FILES share/published.opts share/scaling.sbatch DESTINATION ${CMAKE_INSTALL_DATADIR}/sstepcg)
install(FILES LICENSE README.md TYPE DOC)

configure_file(share/sstepcgConfig.cmake.in sstepcgConfig.cmake @ONLY)
write_basic_package_version_file(sstepcgConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(EXPORT sstepcgTargets NAMESPACE sstepcg:: DESTINATION ${package_dir})
install(FILES ${PROJECT_BINARY_DIR}/sstepcgConfig.cmake ${PROJECT_BINARY_DIR}/sstepcgConfigVersion.cmake cmake/FindPETSc.cmake
              cmake/LocatePETSc.cmake DESTINATION ${package_dir})

file(RELATIVE_PATH include_from_lib ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(share/sstepcg.pc.in sstepcg.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/sstepcg.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)

if(top_level)
  set(CPACK_GENERATOR DEB)
  set(CPACK_PACKAGE_CONTACT "the sstepcg developers")
  set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
  set(CPACK_DEBIAN_PACKAGE_SECTION math)
  set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
  set(CPACK_DEBIAN_PACKAGE_RECOMMENDS petsc-dev)
  set(CPACK_STRIP_FILES ON)
  include(CPack)
endif()
