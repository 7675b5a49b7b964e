# A thin front to CMake. PETSc is that of PETSC_DIR and PETSC_ARCH, else of the active environment, else the system's.
BUILD       ?= build
PREFIX      ?= /usr/local
JOBS        ?= $(shell getconf _NPROCESSORS_ONLN)
MPIEXEC     ?= $(shell cat "$(BUILD)/mpiexec.txt" 2>/dev/null || echo mpiexec)
FORTRAN     ?= ON
CUDA        ?= ON
GPUS        := $(or $(RANKS),1)
RANKS       ?= 2
CMAKE_FLAGS ?=
CTEST_FLAGS ?= -LE many
BENCH_FLAGS ?=
# For make test: a regular expression for the whole names of the tests to run, and the CMake targets that those need
TESTS       ?= .*
TARGETS     ?= all

export SSTEPCG_MATRICES ?= $(abspath ../shared/matrices)
export MPIEXEC
# Open MPI refuses root, and more ranks than cores, unless it is told.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

packages  = PETSC_DIR="$(PETSC_DIR)" scripts/install-packages
configure = $(packages) build $(1) && cmake -S . -B "$(BUILD)" --log-level=WARNING \
  -DPETSC_DIR="$(PETSC_DIR)" -DPETSC_ARCH="$(PETSC_ARCH)" -DSSTEPCG_BUILD_PROGRAMS=$(if $(1),ON,OFF) \
  -DSSTEPCG_FORTRAN=$(FORTRAN) -DSSTEPCG_CUDA=$(CUDA) $(CMAKE_FLAGS)
compile = MAKEFLAGS= MAKELEVEL= cmake --build "$(BUILD)" -j $(JOBS)
bench   = $(abspath $(BUILD))/bin/sstepcg-bench
demo    = $(MPIEXEC) -n $(RANKS) "$(bench)" -solvers cg,sstepcg -pcs default,gamg,hypre -warm_up -rounds 3 -solves 3 -explain
script  = PYTHONPATH="$(abspath $(BUILD))/python" scripts/python-with matplotlib,scipy src/benchmarks/$(1).py "$(or $(2),$(bench))" "$(BUILD)/$(1)"

.PHONY: all programs demo test install deb plotting bench accuracy paper simulate gpu gpu-times gpu-bundle clean
.NOTPARALLEL:

all:
	@$(call configure)
	@$(compile)

programs:
	@$(call configure,programs)
	@$(compile) --target sstepcg-bench

demo: programs
	@echo "Three solves with one set-up, on $(RANKS) ranks: medians of three rounds, after one to warm up"
	@echo "A partitioned mesh:"
	@$(demo) -problem scattered -size 50
	@echo "Boxes that meet on every face:"
	@$(demo) -problem boxes -size 36

test:
	@$(call configure,programs test plots) -DSSTEPCG_BUILD_TESTS=ON
	@$(compile) --target $(TARGETS)
	ctest --test-dir "$(BUILD)" --output-on-failure --no-tests=error -j $(JOBS) -R '^($(TESTS))$$' $(CTEST_FLAGS)

install: all
	cmake --install "$(BUILD)" --prefix "$(PREFIX)"

deb: all
	@$(packages) deb
	cd "$(BUILD)" && cpack

plotting:
	@$(packages) plots

bench: plotting programs
	@$(packages) bench
	$(call script,bench) --ranks $(RANKS) --large "$(SSTEPCG_MATRICES)/../large" $(BENCH_FLAGS)

accuracy: plotting programs
	$(call script,accuracy) --matrices "$(SSTEPCG_MATRICES)"

paper: plotting programs
	$(call script,paper) --ranks $(RANKS) $(BENCH_FLAGS)

simulate: plotting programs
	@$(compile) --target sstepcg-simulate
	$(call script,simulate,$(abspath $(BUILD))/bin/sstepcg-simulate) $(BENCH_FLAGS)

# With a CUDA build of PETSc: the CUDA tests, then cg against each form of the back end. RANKS is 1 here unless given: use one a GPU.
gpu:
	@scripts/report-gpu "$(BUILD)/gpu-report.txt" $(MAKE) --no-print-directory -k test gpu-times CTEST_FLAGS="-L cuda --verbose" RANKS=$(GPUS)

gpu-times:
	@tests/launch --gpu $(MPIEXEC) -n 1 "$(bench)" -size 2 -solvers cg -version | grep -i 'version' || true
	@tests/launch --gpu scripts/compare-gpu $(MPIEXEC) -n $(RANKS) "$(bench)" $(BENCH_FLAGS)

# One archive with all that a GPU host without a network needs for scripts/run-gpu-bundle. CUDA_ARCH=80 suits an A100.
gpu-bundle:
	@PETSC_DIR= scripts/install-packages build test
	@scripts/pack-gpu-bundle

clean:
	rm -rf "$(BUILD)"
