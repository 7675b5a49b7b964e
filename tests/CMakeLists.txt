find_package(GTest CONFIG REQUIRED)

add_executable(test-dense dense/control.cpp dense/dense.cpp dense/policy.cpp dense/safeguards.cpp)
target_sources(test-dense PRIVATE dense/network.cpp ${PROJECT_SOURCE_DIR}/src/benchmarks/simulation/network.cpp)
target_include_directories(test-dense PRIVATE ${PROJECT_SOURCE_DIR}/src/benchmarks)
target_link_libraries(test-dense PRIVATE sstepcg_dense GTest::gtest_main)

add_library(test-support OBJECT support/main.cpp support/clock.cpp support/columns.cpp support/fixture.cpp)
target_include_directories(test-support PUBLIC support)
target_compile_options(test-support PUBLIC -O0) # quick to build; the library does the work
target_link_libraries(test-support PUBLIC harness GTest::gmock)

add_executable(
  test-solver
  backends/backends.cpp interface/options.cpp interface/reports.cpp operators/changes.cpp operators/forms.cpp operators/memory.cpp operators/nested.cpp
  solver/bits.cpp solver/conjugacy.cpp solver/contract.cpp solver/counts.cpp solver/differential.cpp solver/gap.cpp solver/hard_cases.cpp solver/lessons.cpp solver/life_cycle.cpp
  solver/matrices.cpp solver/media.cpp solver/presumptions.cpp solver/series.cpp solver/steps.cpp support/allocations.cpp)
target_sources(test-solver PRIVATE solver/columns.cpp solver/fragile.cpp solver/lone.cpp solver/reductions.cpp)
target_compile_definitions(test-solver PRIVATE SSTEPCG_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
target_link_libraries(test-solver PRIVATE test-support harness sstepcg_dense sstepcg_operators sstepcg_boomeramg sstepcg_baseline)

add_executable(test-surroundings operators/free_memory.cpp) # on folders that it makes, without MPI
target_sources(test-surroundings PRIVATE ${PROJECT_SOURCE_DIR}/src/ksp/impls/sstepcg/core/free_memory.cpp)
target_link_libraries(test-surroundings PRIVATE sstepcg_dense GTest::gtest_main)

add_executable(test-operators operators/collapse.cpp operators/drawn.cpp operators/loaded.cpp operators/safeguards.cpp operators/single.cpp)
target_link_libraries(test-operators PRIVATE test-support harness sstepcg_dense sstepcg_operators sstepcg_boomeramg sstepcg_baseline)
if(TARGET sstepcg_avx2)
  target_link_libraries(test-operators PRIVATE sstepcg_avx2 sstepcg_avx512)
  target_compile_definitions(test-operators PRIVATE SSTEPCG_HAVE_X86_KERNELS)
endif()

add_executable(test-lives solver/lives.cpp) # it uses the public interface alone, and so runs on any release
target_link_libraries(test-lives PRIVATE test-support harness)

if(TARGET sstepcg_device)
  add_executable(test-cuda backends/cuda.cpp)
  target_link_libraries(test-cuda PRIVATE test-support harness CUDA::cudart ${CMAKE_DL_LIBS})
  set_target_properties(test-cuda PROPERTIES ENABLE_EXPORTS ON) # its cudaMalloc() stands in front of CUDA's
  target_sources(test-cuda PRIVATE backends/completion.cpp backends/cuda_drawn.cpp)
  add_executable(test-device backends/device.cpp)
  target_link_libraries(test-device PRIVATE sstepcg_device GTest::gtest_main)
  target_sources(test-device PRIVATE backends/sparse.cpp)
  add_executable(test-cuda-forms backends/cuda_forms.cpp operators/loaded.cpp)
  target_include_directories(test-cuda-forms PRIVATE operators)
  target_link_libraries(test-cuda-forms PRIVATE test-support harness sstepcg_dense sstepcg_operators sstepcg_baseline sstepcg_device
                                                sstepcg_device_operators)

  # A PETSc with CUDA seldom has hypre. The device's cycle is then compared with that of the system's hypre, if it has PETSc's indices.
  find_path(SSTEPCG_TEST_HYPRE_HEADERS _hypre_parcsr_ls.h PATH_SUFFIXES hypre)
  find_library(SSTEPCG_TEST_HYPRE HYPRE)
  if(SSTEPCG_TEST_HYPRE_HEADERS AND SSTEPCG_TEST_HYPRE AND NOT (PETSc_HAVE_HYPRE OR PETSc_USE_COMPLEX OR PETSc_USE_64BIT_INDICES))
    target_sources(test-cuda-forms PRIVATE backends/cuda_hypre.cpp ${PROJECT_SOURCE_DIR}/src/ksp/impls/sstepcg/petsc/pc/boomeramg.cpp)
    target_compile_definitions(test-cuda-forms PRIVATE SSTEPCG_HAVE_HYPRE)
    target_include_directories(test-cuda-forms SYSTEM PRIVATE ${SSTEPCG_TEST_HYPRE_HEADERS})
    target_link_libraries(test-cuda-forms PRIVATE ${SSTEPCG_TEST_HYPRE})
  else()
    add_test(NAME cuda-hypre COMMAND sh -c "echo skipped: this needs the hypre of the system, and a real PETSc without one && exit 77")
    set_tests_properties(cuda-hypre PROPERTIES LABELS cuda SKIP_RETURN_CODE 77)
  endif()
endif()

add_library(test-sets-cg OBJECT EXCLUDE_FROM_ALL interface/sets_cg.c interface/timed.c interface/uses_server.c) # for the linter; their tests build them as a user would
target_link_libraries(test-sets-cg PRIVATE sstepcg)

set(environment OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_rmaps_base_oversubscribe=1 OMPI_MCA_mpi_yield_when_idle=1
                PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe OMPI_MCA_hwloc_base_binding_policy=none OPENBLAS_NUM_THREADS=1
                )

function(launch name ranks label)
  add_test(NAME ${name} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/launch ${ARGN})
  set_tests_properties(${name} PROPERTIES LABELS ${label} PROCESSORS ${ranks} ENVIRONMENT "${environment}" SKIP_RETURN_CODE 77 TIMEOUT 1500)
endfunction()

# With -malloc_dump, PETSc lists what was not freed, in lines such as "[ 0] 16 bytes".
function(solver_test name ranks label filter)
  launch(${name} ${ranks} ${label} ${SSTEPCG_MPIEXEC} -n ${ranks} $<TARGET_FILE:test-solver> --gtest_brief=1 --gtest_filter=${filter} ${ARGN})
  set_tests_properties(${name} PROPERTIES FAIL_REGULAR_EXPRESSION "\\[ *[0-9]+\\] ?[0-9]+ bytes")
endfunction()

set(errors *Errors*:*BadValues*) # after an error PETSc does not free everything
launch(dense 1 core $<TARGET_FILE:test-dense> --gtest_brief=1)
launch(surroundings 1 core $<TARGET_FILE:test-surroundings> --gtest_brief=1)
solver_test(solver-1 1 core -*Real*:${errors} -malloc_dump)
solver_test(solver-2 2 core -*Real*:${errors} -malloc_dump)
solver_test(solver-3 3 core Backends*:Columns*:Fused*:Contract.*/sstepcg:HardCase*/fused:Presumption.*/fused:Seeds*:UnlikeRanks.*:Equal/Bits.D*)
solver_test(solver-4 4 core Backends*:Fused*:Contract.*/fused:HardCase*/sstepcg:Changes*:Seeds*)
solver_test(solver-5 5 core *NoRows*:*TinyKrylov*:Multigrid*)
solver_test(solver-8 8 core Multigrid*:ManyRanks*)
foreach(ranks 27 64)
  solver_test(solver-${ranks} ${ranks} many ManyRanks*)
  launch(operators-${ranks} ${ranks} many ${SSTEPCG_MPIEXEC} -n ${ranks} $<TARGET_FILE:test-operators> --gtest_brief=1 --gtest_filter=ManyRanks*)
endforeach()
solver_test(traps 1 core Steps*:Series*:Counts*:*/Counts*:Differential*:Changes*:*Negative*:*Nothing*:*NearlyExact*:*Tiny* -fp_trap)
foreach(ranks 1 2 3)
  launch(lives-${ranks} ${ranks} core ${SSTEPCG_MPIEXEC} -n ${ranks} $<TARGET_FILE:test-lives> --gtest_brief=1)
  launch(operators-${ranks} ${ranks} core ${SSTEPCG_MPIEXEC} -n ${ranks} $<TARGET_FILE:test-operators> --gtest_brief=1)
endforeach()
launch(hypre-releases 1 core ${CMAKE_COMMAND} -DFOLDER=${CMAKE_CURRENT_BINARY_DIR}/hypre -P ${CMAKE_CURRENT_SOURCE_DIR}/operators/hypre_releases.cmake)
solver_test(errors 2 core ${errors})
solver_test(matrices 1 matrices *Real*)
set_tests_properties(matrices PROPERTIES SKIP_REGULAR_EXPRESSION "SSTEPCG_MATRICES names no folder")

if(TARGET sstepcg::fortran)
  add_executable(test-fortran interface/flags.F90)
  target_link_libraries(test-fortran PRIVATE sstepcg::fortran)
  target_compile_options(test-fortran PRIVATE $<$<Fortran_COMPILER_ID:GNU>:-ffree-line-length-none>)
  launch(fortran 1 core $<TARGET_FILE:test-fortran>)
endif()

list(APPEND environment SSTEPCG_BUILD=${PROJECT_BINARY_DIR} SSTEPCG_PETSC_DIR=${PETSc_PREFIX} SSTEPCG_MPIEXEC=${SSTEPCG_MPIEXEC} PYTHONDONTWRITEBYTECODE=1)
set(pytest ${PROJECT_SOURCE_DIR}/scripts/python-with pytest,scipy -m pytest -q)
launch(python 1 python ${pytest} ${CMAKE_CURRENT_SOURCE_DIR}/test_files.py ${CMAKE_CURRENT_SOURCE_DIR}/test_compare.py
       ${CMAKE_CURRENT_SOURCE_DIR}/test_python.py)
launch(programs 2 programs ${pytest} -s ${CMAKE_CURRENT_SOURCE_DIR}/test_programs.py ${CMAKE_CURRENT_SOURCE_DIR}/test_released.py
       ${CMAKE_CURRENT_SOURCE_DIR}/test_server.py ${CMAKE_CURRENT_SOURCE_DIR}/test_summary.py ${CMAKE_CURRENT_SOURCE_DIR}/test_switch.py)
launch(hosts 2 programs ${pytest} -rs ${CMAKE_CURRENT_SOURCE_DIR}/test_hosts.py)
set_tests_properties(hosts PROPERTIES SKIP_REGULAR_EXPRESSION "[0-9]+ skipped")

if(TARGET sstepcg_device)
  get_directory_property(programs BUILDSYSTEM_TARGETS)
  list(FILTER programs INCLUDE REGEX "^test-(cuda|device)")
  add_custom_target(cuda-tests) # builds all that the tests with the label cuda run
  add_dependencies(cuda-tests ${programs} poisson sstepcg-bench sstepcg-kernels)
  list(APPEND environment HOSTCUDA_RACES=sstepcg) # the emulator checks our kernels for races
  launch(cuda-kernels 1 cuda --gpu $<TARGET_FILE:test-device> --gtest_brief=1)
  set(pytest ${PROJECT_SOURCE_DIR}/scripts/python-with pytest -m pytest -q) # a GPU host may have no SciPy
  launch(cuda-programs 1 cuda --gpu ${pytest} -s ${CMAKE_CURRENT_SOURCE_DIR}/test_cuda_programs.py)
  launch(cuda-benchmarks 1 cuda --gpu ${pytest} ${CMAKE_CURRENT_SOURCE_DIR}/test_cuda_benchmarks.py)
  set(filter_3 --gtest_filter=*AnEmptyRank*:*TheDM*:*TheCycle*:*TheFaster*:*TakesTheHostsSteps/3) # the emulator is slow where ranks share a core
  foreach(ranks 1 2 3)
    launch(cuda-${ranks} ${ranks} cuda --gpu ${SSTEPCG_MPIEXEC} -n ${ranks} $<TARGET_FILE:test-cuda> --gtest_brief=1 -use_gpu_aware_mpi 0
           ${filter_${ranks}})
    launch(cuda-forms-${ranks} ${ranks} cuda --gpu ${SSTEPCG_MPIEXEC} -n ${ranks} $<TARGET_FILE:test-cuda-forms> --gtest_brief=1
           -use_gpu_aware_mpi 0)
  endforeach()
else()
  launch(cuda 1 cuda sh -c "echo skipped: this PETSc has no CUDA && exit 77")
endif()
