# A thin front to CMake. PETSc is found through PETSC_DIR and PETSC_ARCH, else through pkg-config.
BUILD       ?= build
PREFIX      ?= /usr/local
JOBS        ?= $(shell getconf _NPROCESSORS_ONLN)
MPIEXEC     ?= mpiexec
RANKS       ?= 2
CMAKE_FLAGS ?=
CTEST_FLAGS ?=
BENCH_FLAGS ?=

export SSTEPCG_MATRICES ?= $(abspath ../shared/matrices)
export MPIEXEC
# Open MPI refuses root, and more ranks than cores, unless it is told.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

configure = scripts/install-packages build $(1) && cmake -S . -B "$(BUILD)" --log-level=WARNING \
  -DPETSC_DIR="$(PETSC_DIR)" -DPETSC_ARCH="$(PETSC_ARCH)" -DSSTEPCG_BUILD_PROGRAMS=$(if $(1),ON,OFF) $(CMAKE_FLAGS)
compile = MAKEFLAGS= MAKELEVEL= cmake --build "$(BUILD)" -j $(JOBS)
bench   = $(abspath $(BUILD))/bin/sstepcg-bench
script  = PYTHONPATH="$(abspath $(BUILD))/python" scripts/python-with matplotlib,scipy src/benchmarks/$(1).py "$(bench)" "$(BUILD)/$(1)"

.PHONY: all programs demo test install deb bench accuracy paper gpu clean
.NOTPARALLEL:

all:
	@$(call configure)
	@$(compile)

programs:
	@$(call configure,programs)
	@$(compile) --target sstepcg-bench

demo: programs
	$(MPIEXEC) -n $(RANKS) "$(bench)" -size 64 -solvers cg,sstepcg -pcs jacobi,gamg,hypre

test:
	@$(call configure,programs test plots) -DSSTEPCG_BUILD_TESTS=ON
	@$(compile)
	ctest --test-dir "$(BUILD)" --output-on-failure --no-tests=error -j $(JOBS) $(CTEST_FLAGS)

install: all
	cmake --install "$(BUILD)" --prefix "$(PREFIX)"

deb: all
	@scripts/install-packages deb
	cd "$(BUILD)" && cpack

bench: programs
	@scripts/install-packages plots bench
	$(call script,bench) --ranks $(RANKS) $(BENCH_FLAGS)

accuracy: programs
	@scripts/install-packages plots
	$(call script,accuracy) --matrices "$(SSTEPCG_MATRICES)"

paper: programs
	@scripts/install-packages plots
	$(call script,paper) --ranks $(RANKS) $(BENCH_FLAGS)

# With a CUDA build of PETSc: the CUDA tests, then cg against both forms of the cuda back end
gpu:
	@$(MAKE) --no-print-directory test CTEST_FLAGS="-L cuda"
	for backend in cuda cublas; do echo "back end $$backend"; \
	  tests/launch --gpu $(MPIEXEC) -n $(RANKS) "$(bench)" -dm_vec_type cuda -dm_mat_type aijcusparse -use_gpu_aware_mpi 0 -size 128 -rounds 3 \
	    -solvers cg,pipecg,sstepcg:4,sstepcg:8 -pcs jacobi,gamg -ksp_sstepcg_backend $$backend $(BENCH_FLAGS) || exit; done

clean:
	rm -rf "$(BUILD)"
