# rattler-build build --recipe share/conda -c conda-forge
context:
  version: "1.4.0"

package:
  name: sstepcg
  version: ${{ version }}

source:
  path: ../..

build:
  number: 0
  script:
    - cmake -S . -B build-recipe ${CMAKE_ARGS} -DCMAKE_INSTALL_PREFIX=${PREFIX} -DCMAKE_INSTALL_LIBDIR=lib -DPETSC_DIR=${PREFIX} -DPETSC_ARCH=
    - cmake --build build-recipe --parallel ${CPU_COUNT}
    - cmake --install build-recipe

requirements:
  build:
    - ${{ compiler("c") }}
    - ${{ compiler("cxx") }}
    - ${{ compiler("fortran") }}
    - cmake >=3.20
    - make
  host: # PETSc's run exports pin its release and scalar type, which the library must match
    - petsc >=3.18 real_*
    - mpich

tests:
  - package_contents:
      lib: [sstepcg]
      include: [sstepcg.h]

about:
  summary: s-step preconditioned conjugate gradients, as a plug-in solver for PETSc
  license: BSD-2-Clause
  license_file: LICENSE
