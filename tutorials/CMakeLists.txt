# In a project of your own, start with find_package(sstepcg REQUIRED).
add_executable(minimal minimal.c)
target_link_libraries(minimal PRIVATE sstepcg::sstepcg)

add_executable(poisson poisson.cpp)
target_link_libraries(poisson PRIVATE sstepcg::sstepcg)

add_executable(load_cases load_cases.c)
target_link_libraries(load_cases PRIVATE sstepcg::sstepcg)

if(TARGET sstepcg::fortran)
  add_executable(minimal_fortran minimal.F90)
  target_link_libraries(minimal_fortran PRIVATE sstepcg::fortran)
  target_compile_options(minimal_fortran PRIVATE $<$<Fortran_COMPILER_ID:GNU>:-ffree-line-length-none>)
endif()
