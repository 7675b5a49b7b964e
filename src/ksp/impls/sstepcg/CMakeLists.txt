set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
include_directories(.)

# The mathematics that needs no Vec and no MPI, which the tests also link alone
add_library(
  sstepcg_dense OBJECT
  dense/block.cpp dense/gram.cpp dense/lanczos.cpp dense/symmetry.cpp
  control/drift.cpp control/experience.cpp control/forecast.cpp control/health.cpp control/interval.cpp control/planner.cpp
 control/tuner.cpp)
target_include_directories(sstepcg_dense PUBLIC ${PROJECT_SOURCE_DIR}/include INTERFACE .)
target_link_libraries(sstepcg_dense PUBLIC PETSc::PETSc ${PETSc_LAPACK_LIBRARIES})

# The fast forms, likewise
add_library(
  sstepcg_operators OBJECT
  system.cpp
  operators/audit.cpp operators/factors.cpp operators/fast.cpp operators/form.cpp operators/pointwise.cpp operators/policy.cpp operators/sweeps.cpp
  operators/multigrid/cycle.cpp operators/multigrid/fit.cpp operators/multigrid/level.cpp operators/multigrid/transfer.cpp
  sparse/band.cpp sparse/cache.cpp sparse/distributed.cpp sparse/halo.cpp sparse/ordering.cpp sparse/rows.cpp sparse/schedule.cpp sparse/sliced.cpp
  sparse/tall.cpp sparse/triangular.cpp)
target_link_libraries(sstepcg_operators PUBLIC sstepcg_dense)

add_library(
  sstepcg SHARED
  $<TARGET_OBJECTS:sstepcg_dense> $<TARGET_OBJECTS:sstepcg_operators>
  interface/functions.cpp interface/options.cpp interface/register.cpp interface/sstepcg.cpp interface/view.cpp
  solver/blocks.cpp solver/course.cpp solver/dirichlet.cpp solver/estimate.cpp solver/gram_monitor.cpp solver/meter.cpp solver/nullspace.cpp
  solver/plain.cpp solver/region.cpp solver/reporter.cpp solver/safeguards.cpp solver/solver.cpp
  backends/backend.cpp backends/select.cpp backends/vec/vec.cpp backends/host/host.cpp backends/host/passes.cpp backends/host/storage.cpp)
add_library(sstepcg::sstepcg ALIAS sstepcg)
target_include_directories(sstepcg PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_link_libraries(sstepcg PUBLIC PETSc::PETSc PRIVATE ${PETSc_LAPACK_LIBRARIES} ${CMAKE_DL_LIBS})
set_target_properties(sstepcg PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR})

include(CheckCXXSourceCompiles)
include(CheckCXXCompilerFlag)
check_cxx_source_compiles("using Pack = double __attribute__((vector_size(16))); int main() { Pack a{1, 2}; return (2.0 * a + a)[0] > 9; }"
                          SSTEPCG_HAVE_VECTOR_TYPES)
if(NOT SSTEPCG_HAVE_VECTOR_TYPES)
  message(FATAL_ERROR "${CMAKE_CXX_COMPILER} lacks GCC's vector types, which the kernels are written in. Set CXX to GCC or Clang.")
endif()
check_cxx_compiler_flag(-ffp-contract=fast SSTEPCG_HAVE_CONTRACTION)
check_cxx_compiler_flag(-mavx512f SSTEPCG_HAVE_X86_FLAGS)

function(add_kernels name)
  add_library(sstepcg_${name} OBJECT backends/host/kernels.cpp sparse/kernels.cpp)
  target_compile_definitions(sstepcg_${name} PRIVATE SSTEPCG_SIMD=${name})
  target_compile_options(sstepcg_${name} PRIVATE -O3 $<$<BOOL:${SSTEPCG_HAVE_CONTRACTION}>:-ffp-contract=fast>
 $<$<CXX_COMPILER_ID:GNU>:-fcx-limited-range -fno-tree-vectorize> ${ARGN})
  target_include_directories(sstepcg_${name} PRIVATE ${PROJECT_SOURCE_DIR}/include)
  target_link_libraries(sstepcg_${name} PRIVATE PETSc::PETSc)
  target_sources(sstepcg PRIVATE $<TARGET_OBJECTS:sstepcg_${name}>)
endfunction()

add_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND SSTEPCG_HAVE_X86_FLAGS)
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mfma)
  target_compile_definitions(sstepcg PRIVATE SSTEPCG_HAVE_X86_KERNELS)
endif()

if(SSTEPCG_USES_CUDA)
  add_library(sstepcg_device OBJECT backends/cuda/blas.cpp backends/cuda/products.cu backends/cuda/sliced.cu backends/cuda/update.cu
                                    backends/cuda/vectors.cu)
  target_include_directories(sstepcg_device INTERFACE backends/cuda)
  target_compile_options(sstepcg_device PRIVATE $<$<AND:$<COMPILE_LANGUAGE:CUDA>,$<BOOL:${SSTEPCG_WERROR}>>:--Werror=all-warnings -Xptxas=--warn-on-spills,--warn-on-local-memory-usage>)
  target_link_libraries(sstepcg_device PUBLIC CUDA::cudart CUDA::cublas)
  target_sources(sstepcg PRIVATE backends/cuda/common.cpp backends/cuda/cublas.cpp backends/cuda/fused.cpp backends/cuda/matrix.cpp)
  target_compile_definitions(sstepcg PRIVATE SSTEPCG_HAVE_CUDA)
  target_link_libraries(sstepcg PRIVATE $<BUILD_INTERFACE:sstepcg_device>)
endif()
