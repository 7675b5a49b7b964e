set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
include_directories(.)

# The mathematics that needs no Vec and no MPI, which the tests also link alone
add_library(
  sstepcg_dense OBJECT
  dense/block.cpp dense/fit.cpp dense/gram.cpp dense/lanczos.cpp dense/recurrence.cpp dense/symmetry.cpp
  control/choice.cpp control/forecast.cpp control/gap.cpp control/history.cpp control/images.cpp control/interval.cpp control/limit.cpp
  control/planner.cpp control/policy.cpp control/safeguards.cpp control/state.cpp control/tuner.cpp)
target_include_directories(sstepcg_dense PUBLIC ${PROJECT_SOURCE_DIR}/include INTERFACE .)
target_link_libraries(sstepcg_dense PUBLIC PETSc::PETSc ${PETSc_LAPACK_LIBRARIES})

# The native operators, likewise. A file in petsc/pc registers itself.
file(GLOB operator_sources CONFIGURE_DEPENDS core/*.cpp describe/*.cpp exec/*.cpp exec/host/*.cpp algorithms/*.cpp petsc/*.cpp petsc/pc/*.cpp)
list(FILTER operator_sources EXCLUDE REGEX "(exec/host/kernels|boomeramg).cpp$")
add_library(sstepcg_operators OBJECT ${operator_sources} cache/host.cpp cache/selector.cpp cache/verify.cpp)
target_link_libraries(sstepcg_operators PUBLIC sstepcg_dense)

# BoomerAMG's reader needs the private headers of the hypre that PETSc has, and those of a hypre for GPUs need CUDA's.
add_library(sstepcg_boomeramg OBJECT petsc/pc/boomeramg.cpp)
target_link_libraries(sstepcg_boomeramg PUBLIC sstepcg_dense PRIVATE $<TARGET_NAME_IF_EXISTS:CUDA::toolkit>)
find_path(SSTEPCG_HYPRE_HEADERS _hypre_parcsr_ls.h HINTS ${PETSc_HYPRE_INCLUDE} ${PETSc_PREFIX}/include NO_DEFAULT_PATH)
if(PETSc_HAVE_HYPRE AND SSTEPCG_HYPRE AND NOT PETSc_USE_COMPLEX)
  include(${PROJECT_SOURCE_DIR}/cmake/CheckHypre.cmake)
endif()
if(SSTEPCG_HYPRE_OBSTACLE)
  target_compile_definitions(sstepcg_boomeramg PRIVATE "SSTEPCG_HYPRE_OBSTACLE=\"${SSTEPCG_HYPRE_OBSTACLE}\"")
elseif(DEFINED SSTEPCG_HYPRE_OBSTACLE)
  target_compile_definitions(sstepcg_boomeramg PRIVATE SSTEPCG_HAVE_HYPRE)
  target_include_directories(sstepcg_boomeramg SYSTEM PRIVATE ${SSTEPCG_HYPRE_HEADERS})
  set(hypre ${PETSc_HYPRE_LIB})
  target_link_libraries(sstepcg_boomeramg INTERFACE ${hypre})
endif()

add_library(
  sstepcg SHARED
  $<TARGET_OBJECTS:sstepcg_dense> $<TARGET_OBJECTS:sstepcg_operators> $<TARGET_OBJECTS:sstepcg_boomeramg>
  interface/functions.cpp interface/options.cpp interface/register.cpp interface/replace.cpp interface/sstepcg.cpp interface/view.cpp
  solver/audit.cpp solver/batch.cpp solver/controller.cpp solver/dirichlet.cpp solver/estimate.cpp solver/gram_monitor.cpp solver/matsolve.cpp
  solver/monitor.cpp solver/nullspace.cpp solver/reduce.cpp solver/region.cpp solver/solver.cpp solver/start.cpp solver/summary.cpp
  solver/timesheet.cpp solver/totals.cpp
  backends/backend.cpp backends/select.cpp backends/vec/lean.cpp backends/vec/vec.cpp
  backends/host/host.cpp backends/host/passes.cpp backends/host/storage.cpp)
add_library(sstepcg::sstepcg ALIAS sstepcg)
target_include_directories(sstepcg PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_link_libraries(sstepcg PUBLIC PETSc::PETSc PRIVATE ${PETSc_LAPACK_LIBRARIES} ${hypre} ${CMAKE_DL_LIBS})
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
  add_library(sstepcg_${name} OBJECT backends/host/kernels.cpp exec/host/kernels.cpp)
  target_compile_definitions(sstepcg_${name} PRIVATE SSTEPCG_SIMD=${name})
  target_compile_options(sstepcg_${name} PRIVATE -O3 $<$<BOOL:${SSTEPCG_HAVE_CONTRACTION}>:-ffp-contract=fast>
 $<$<CXX_COMPILER_ID:GNU>:-fcx-limited-range -fno-tree-vectorize -Wno-psabi> ${ARGN})
  target_include_directories(sstepcg_${name} PRIVATE ${PROJECT_SOURCE_DIR}/include)
  target_link_libraries(sstepcg_${name} PRIVATE PETSc::PETSc)
  target_sources(sstepcg PRIVATE $<TARGET_OBJECTS:sstepcg_${name}>)
endfunction()

# A fused multiply-add rounds only some terms of a row, and which ones depends on their order. Two rows that mirror each other, as at the
# ends of a spring, would then differ where PETSc's are equal. KSPCG can owe half its speed and two digits to that equality.
if(SSTEPCG_HAVE_CONTRACTION)
  set_property(SOURCE exec/host/kernels.cpp APPEND PROPERTY COMPILE_OPTIONS -ffp-contract=off)
endif()

add_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND SSTEPCG_HAVE_X86_FLAGS)
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mfma)
  target_compile_definitions(sstepcg PRIVATE SSTEPCG_HAVE_X86_KERNELS)
endif()

if(SSTEPCG_USES_CUDA)
  file(GLOB kernels CONFIGURE_DEPENDS exec/device/*.cu)
  add_library(sstepcg_device OBJECT exec/device/blas.cpp ${kernels})
  target_include_directories(sstepcg_device INTERFACE exec/device)
  target_compile_options(sstepcg_device PRIVATE $<$<AND:$<COMPILE_LANGUAGE:CUDA>,$<BOOL:${SSTEPCG_WERROR}>>:--Werror=all-warnings -Xptxas=--warn-on-spills,--warn-on-local-memory-usage>)
  target_link_libraries(sstepcg_device PUBLIC CUDA::cudart CUDA::cublas CUDA::cusparse)
  add_library(sstepcg_device_operators OBJECT cache/device.cpp cache/device_verify.cpp exec/device/executor.cpp exec/device/halo.cpp
                                            exec/device/matrix.cpp exec/device/transfer.cpp)
  target_compile_definitions(sstepcg_device_operators PUBLIC SSTEPCG_HAVE_CUDA)
  target_link_libraries(sstepcg_device_operators PUBLIC sstepcg_dense sstepcg_device)
  target_sources(sstepcg PRIVATE backends/cuda/common.cpp backends/cuda/cublas.cpp backends/cuda/fused.cpp $<TARGET_OBJECTS:sstepcg_device_operators>)
  target_compile_definitions(sstepcg PRIVATE SSTEPCG_HAVE_CUDA)
  target_link_libraries(sstepcg PRIVATE $<BUILD_INTERFACE:sstepcg_device>)
endif()
