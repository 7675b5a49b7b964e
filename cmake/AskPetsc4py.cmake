# For a wheel: sets PETSC_DIR and PETSC_ARCH to the PETSc that petsc4py uses. pip's build isolation hides
# petsc4py through the environment, so the second try goes without that.
find_package(Python REQUIRED COMPONENTS Interpreter)
set(query "import petsc4py, petsc4py.lib
print(petsc4py.get_config()['PETSC_DIR'], petsc4py.lib.getPathArchPETSc()[1], sep=';', end='')")
foreach(unset "" "--unset=PYTHONPATH;--unset=PYTHONNOUSERSITE")
  execute_process(COMMAND ${CMAKE_COMMAND} -E env ${unset} ${Python_EXECUTABLE} -c "${query}" OUTPUT_VARIABLE answer RESULT_VARIABLE failed ERROR_QUIET)
  if(NOT failed)
    list(GET answer 0 PETSC_DIR)
    list(GET answer 1 PETSC_ARCH)
    return()
  endif()
endforeach()
message(WARNING "petsc4py was not found; building for the PETSc of PETSC_DIR or of pkg-config")
