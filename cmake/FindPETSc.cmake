# Finds PETSc as LocatePETSc.cmake does. Defines the target PETSc::PETSc, which brings MPI, and PETSc_PREFIX, PETSc_VERSION,
# PETSc_HAVE_CUDA, PETSc_HAVE_FORTRAN, PETSc_USE_64BIT_INDICES, PETSc_USE_COMPLEX, PETSc_USE_REAL_DOUBLE, PETSc_CUDA_COMPILER, PETSc_CUDA_FLAGS,
# PETSc_HAVE_HYPRE, PETSc_HYPRE_INCLUDE, PETSc_HYPRE_LIB, PETSc_CFLAGS, PETSc_LIBS and PETSc_LAPACK_LIBRARIES.
include(FindPackageHandleStandardArgs)
include(${CMAKE_CURRENT_LIST_DIR}/LocatePETSc.cmake)

petsc_query(PETSc_VERSION Version)
petsc_query(PETSc_PREFIX prefix)
find_package_handle_standard_args(
  PETSc
  REQUIRED_VARS PETSc_PREFIX
  VERSION_VAR PETSc_VERSION
  REASON_FAILURE_MESSAGE "Set PETSC_DIR (now '${PETSC_DIR}') and PETSC_ARCH to a PETSc with lib/pkgconfig/PETSc.pc, or activate an environment that has one.")
if(NOT PETSc_FOUND)
  return()
endif()

file(READ "${PETSc_PREFIX}/include/petscconf.h" _petsc_conf)
foreach(feature HAVE_CUDA HAVE_HYPRE HAVE_MPIUNI USE_64BIT_INDICES USE_COMPLEX USE_REAL_DOUBLE)
  string(REGEX MATCH "#define PETSC_${feature} 1" PETSc_${feature} "${_petsc_conf}")
endforeach()
petsc_query(PETSc_CUDA_COMPILER cudacompiler)
petsc_query(PETSc_CUDA_FLAGS cudaflags_extra)
petsc_query(PETSc_LIBS Libs)
petsc_query(_petsc_includes Cflags)
separate_arguments(_petsc_includes UNIX_COMMAND "${_petsc_includes}")
list(FILTER _petsc_includes INCLUDE REGEX "^-I")
list(JOIN _petsc_includes " " PETSc_CFLAGS)
file(GLOB PETSc_HAVE_FORTRAN "${PETSc_PREFIX}/include/petscksp.mod")
file(STRINGS "${PETSc_PREFIX}/lib/petsc/conf/petscvariables" PETSc_LAPACK_LIBRARIES REGEX "^BLASLAPACK_LIB =")
string(REGEX REPLACE "^BLASLAPACK_LIB = *" "" PETSc_LAPACK_LIBRARIES "${PETSc_LAPACK_LIBRARIES}")
separate_arguments(PETSc_LAPACK_LIBRARIES UNIX_COMMAND "${PETSc_LAPACK_LIBRARIES}")
foreach(variable HYPRE_INCLUDE HYPRE_LIB)
  file(STRINGS "${PETSc_PREFIX}/lib/petsc/conf/petscvariables" PETSc_${variable} REGEX "^${variable} =")
  string(REGEX REPLACE "^${variable} = *" "" PETSc_${variable} "${PETSc_${variable}}")
  separate_arguments(PETSc_${variable} UNIX_COMMAND "${PETSc_${variable}}")
endforeach()
list(TRANSFORM PETSc_HYPRE_INCLUDE REPLACE "^-I" "")
if(TARGET PETSc::PETSc)
  return()
endif()

petsc_query(_petsc_libdir libdir)
separate_arguments(_petsc_libraries UNIX_COMMAND "${PETSc_LIBS}")
list(TRANSFORM _petsc_includes REPLACE "^-I" "")

add_library(PETSc::PETSc INTERFACE IMPORTED GLOBAL)
target_link_libraries(PETSc::PETSc INTERFACE ${_petsc_libraries} "-Wl,-rpath,${_petsc_libdir}" m)
if(PETSc_HAVE_CUDA) # its driver libraries may be there only at run time
  petsc_query(_petsc_cuda_includes cudainclude)
  string(REGEX MATCHALL "[^ ]+" _petsc_cuda_includes "${_petsc_cuda_includes}")
  list(TRANSFORM _petsc_cuda_includes REPLACE "^-I" "")
  list(APPEND _petsc_includes ${_petsc_cuda_includes})
  target_link_options(PETSc::PETSc INTERFACE "LINKER:--allow-shlib-undefined")
endif()

# The MPI must be PETSc's own, so ask the compiler wrapper that PETSc was built with.
if(NOT PETSc_HAVE_MPIUNI)
  get_property(_petsc_languages GLOBAL PROPERTY ENABLED_LANGUAGES)
  if("C" IN_LIST _petsc_languages)
    set(_petsc_language C)
    petsc_query(_petsc_wrapper ccompiler)
  elseif("CXX" IN_LIST _petsc_languages)
    set(_petsc_language CXX)
    petsc_query(_petsc_wrapper cxxcompiler)
  else()
    set(_petsc_language Fortran)
    petsc_query(_petsc_wrapper fcompiler)
  endif()
  if(_petsc_wrapper MATCHES "mpi[^/]*$")
    petsc_find_program(MPI_${_petsc_language}_COMPILER "${_petsc_wrapper}")
  endif()
  find_package(MPI REQUIRED COMPONENTS ${_petsc_language})
  list(APPEND _petsc_includes ${MPI_${_petsc_language}_INCLUDE_DIRS})
  target_link_libraries(PETSc::PETSc INTERFACE ${MPI_${_petsc_language}_LIBRARIES})
  target_compile_definitions(PETSc::PETSc INTERFACE OMPI_SKIP_MPICXX=1 MPICH_SKIP_MPICXX=1)
endif()

# From PETSc 3.24 its Fortran headers include each other, and CMake's scanner follows them for ever if it can find them.
list(REMOVE_DUPLICATES _petsc_includes)
foreach(_petsc_folder IN LISTS _petsc_includes)
  target_include_directories(PETSc::PETSc INTERFACE "$<$<NOT:$<COMPILE_LANGUAGE:Fortran>>:${_petsc_folder}>")
  target_compile_options(PETSc::PETSc INTERFACE "$<$<COMPILE_LANGUAGE:Fortran>:-I${_petsc_folder}>")
endforeach()
