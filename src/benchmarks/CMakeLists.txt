find_package(ZLIB QUIET)

# What the benchmark and the tests share
add_library(harness OBJECT grids.cpp problems.cpp reductions.cpp)
target_include_directories(harness PUBLIC . ${PROJECT_SOURCE_DIR}/src/ksp/impls/sstepcg)
target_link_libraries(harness PUBLIC sstepcg)
if(ZLIB_FOUND)
  target_compile_definitions(harness PRIVATE SSTEPCG_HAVE_ZLIB)
  target_link_libraries(harness PUBLIC ZLIB::ZLIB)
endif()

add_executable(sstepcg-bench compare.cpp hypre_pcg.cpp run.cpp solvers.cpp)
target_link_libraries(sstepcg-bench PRIVATE harness)
if(PETSc_HAVE_HYPRE AND SSTEPCG_HYPRE AND SSTEPCG_HYPRE_HEADERS)
  target_compile_definitions(sstepcg-bench PRIVATE SSTEPCG_HAVE_HYPRE)
  target_include_directories(sstepcg-bench SYSTEM PRIVATE ${SSTEPCG_HYPRE_HEADERS})
  # PETSc comes first, or hypre may bring it another BLAS.
  target_link_libraries(sstepcg-bench PRIVATE "$<TARGET_PROPERTY:PETSc::PETSc,INTERFACE_LINK_LIBRARIES>" ${PETSc_HYPRE_LIB})
endif()

# It hears MPI's calls itself, and so does without the harness's counter.
add_executable(sstepcg-simulate EXCLUDE_FROM_ALL simulation/network.cpp simulation/recorder.cpp simulation/simulate.cpp grids.cpp problems.cpp solvers.cpp)
target_include_directories(sstepcg-simulate PRIVATE $<TARGET_PROPERTY:harness,INTERFACE_INCLUDE_DIRECTORIES>)
target_link_libraries(sstepcg-simulate PRIVATE sstepcg pthread)

if(TARGET sstepcg_device)
  add_executable(sstepcg-kernels kernels.cpp)
  target_compile_definitions(sstepcg-kernels PRIVATE SSTEPCG_HAVE_CUDA)
  target_link_libraries(sstepcg-kernels PRIVATE harness sstepcg_device)
endif()
