# Finds PETSc through PETSC_DIR and PETSC_ARCH (variables or environment), else through pkg-config.
# Defines the target PETSc::PETSc, which brings MPI, and PETSc_PREFIX, PETSc_VERSION, PETSc_HAVE_CUDA,
# PETSc_HAVE_FORTRAN, PETSc_USE_COMPLEX, PETSc_USE_REAL_DOUBLE, PETSc_CUDA_COMPILER,
# PETSc_CFLAGS, PETSc_LIBS and PETSc_LAPACK_LIBRARIES.
include(FindPackageHandleStandardArgs)
find_package(PkgConfig QUIET)

foreach(name PETSC_DIR PETSC_ARCH)
  if(NOT DEFINED ${name})
    set(${name} "$ENV{${name}}" CACHE STRING "As for PETSc's own makefiles")
  endif()
endforeach()

set(_petsc_module petsc)
set(_petsc_root "${PETSC_DIR}/${PETSC_ARCH}") # read even when empty, or CMake warns of an unused PETSC_ARCH
if(PETSC_DIR)
  file(GLOB _petsc_module "${_petsc_root}/lib/pkgconfig/[Pp][Ee][Tt][Ss]c*.pc")
  if(_petsc_module)
    list(GET _petsc_module 0 _petsc_module)
  endif()
endif()

function(_petsc_query result)
  execute_process(COMMAND ${PKG_CONFIG_EXECUTABLE} ${ARGN} "${_petsc_module}" OUTPUT_VARIABLE value OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  set(${result} "${value}" PARENT_SCOPE)
endfunction()

if(PKG_CONFIG_FOUND AND _petsc_module)
  _petsc_query(PETSc_VERSION --modversion)
  _petsc_query(PETSc_PREFIX --variable=prefix)
endif()
find_package_handle_standard_args(
  PETSc
  REQUIRED_VARS PETSc_PREFIX PKG_CONFIG_EXECUTABLE
  VERSION_VAR PETSc_VERSION
  REASON_FAILURE_MESSAGE "Set PETSC_DIR (now '${PETSC_DIR}') and PETSC_ARCH to a PETSc with lib/pkgconfig/PETSc.pc, or put that file on PKG_CONFIG_PATH.")
if(NOT PETSc_FOUND)
  return()
endif()

file(READ "${PETSc_PREFIX}/include/petscconf.h" _petsc_conf)
foreach(feature HAVE_CUDA HAVE_MPIUNI USE_COMPLEX USE_REAL_DOUBLE)
  string(REGEX MATCH "#define PETSC_${feature} 1" PETSc_${feature} "${_petsc_conf}")
endforeach()
_petsc_query(PETSc_CUDA_COMPILER --variable=cudacompiler)
_petsc_query(PETSc_CFLAGS --cflags-only-I)
_petsc_query(PETSc_LIBS --libs)
file(GLOB PETSc_HAVE_FORTRAN "${PETSc_PREFIX}/include/petscksp.mod")
file(STRINGS "${PETSc_PREFIX}/lib/petsc/conf/petscvariables" PETSc_LAPACK_LIBRARIES REGEX "^BLASLAPACK_LIB =")
string(REGEX REPLACE "^BLASLAPACK_LIB = *" "" PETSc_LAPACK_LIBRARIES "${PETSc_LAPACK_LIBRARIES}")
separate_arguments(PETSc_LAPACK_LIBRARIES UNIX_COMMAND "${PETSc_LAPACK_LIBRARIES}")
if(TARGET PETSc::PETSc)
  return()
endif()

_petsc_query(_petsc_libdir --variable=libdir)
separate_arguments(_petsc_includes UNIX_COMMAND "${PETSc_CFLAGS}")
separate_arguments(_petsc_libraries UNIX_COMMAND "${PETSc_LIBS}")
list(TRANSFORM _petsc_includes REPLACE "^-I" "")

add_library(PETSc::PETSc INTERFACE IMPORTED GLOBAL)
target_include_directories(PETSc::PETSc INTERFACE ${_petsc_includes})
target_link_libraries(PETSc::PETSc INTERFACE ${_petsc_libraries} "-Wl,-rpath,${_petsc_libdir}" m)
if(PETSc_HAVE_CUDA) # its driver libraries may be there only at run time
  _petsc_query(_petsc_cuda_includes --variable=cudainclude)
  string(REGEX MATCHALL "[^ ]+" _petsc_cuda_includes "${_petsc_cuda_includes}")
  list(TRANSFORM _petsc_cuda_includes REPLACE "^-I" "")
  target_include_directories(PETSc::PETSc INTERFACE ${_petsc_cuda_includes})
  target_link_options(PETSc::PETSc INTERFACE "LINKER:--allow-shlib-undefined")
endif()

# The MPI must be PETSc's own, so ask the compiler wrapper that PETSc was built with.
if(NOT PETSc_HAVE_MPIUNI)
  _petsc_query(_petsc_wrapper --variable=ccompiler)
  get_property(_petsc_languages GLOBAL PROPERTY ENABLED_LANGUAGES)
  if("C" IN_LIST _petsc_languages)
    set(_petsc_language C)
  elseif("CXX" IN_LIST _petsc_languages)
    set(_petsc_language CXX)
    _petsc_query(_petsc_wrapper --variable=cxxcompiler)
  else()
    set(_petsc_language Fortran)
    _petsc_query(_petsc_wrapper --variable=fcompiler)
  endif()
  if(_petsc_wrapper MATCHES "mpi[^/]*$")
    find_program(MPI_${_petsc_language}_COMPILER "${_petsc_wrapper}")
  endif()
  find_package(MPI REQUIRED COMPONENTS ${_petsc_language})
  target_include_directories(PETSc::PETSc INTERFACE ${MPI_${_petsc_language}_INCLUDE_DIRS})
  target_link_libraries(PETSc::PETSc INTERFACE ${MPI_${_petsc_language}_LIBRARIES})
  target_compile_definitions(PETSc::PETSc INTERFACE OMPI_SKIP_MPICXX=1 MPICH_SKIP_MPICXX=1)
endif()
