add_library(sstepcg_fortran SHARED sstepcg.F90)
add_library(sstepcg::fortran ALIAS sstepcg_fortran)
set_target_properties(sstepcg_fortran PROPERTIES EXPORT_NAME fortran VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}
                                                 Fortran_MODULE_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
target_include_directories(sstepcg_fortran PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_BINARY_DIR}>)
# PETSc's kinds match its C types, but are not spelled with iso_c_binding's names.
target_compile_options(sstepcg_fortran PRIVATE $<$<Fortran_COMPILER_ID:GNU>:-Wno-c-binding-type>)
target_link_libraries(sstepcg_fortran PUBLIC sstepcg)
install(TARGETS sstepcg_fortran EXPORT sstepcgTargets)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/sstepcg.mod TYPE INCLUDE)
