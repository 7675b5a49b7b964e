# Sets SSTEPCG_HYPRE_OBSTACLE to the reason why BoomerAMG's native operator cannot serve the hypre whose private headers are in the folder
# SSTEPCG_HYPRE_HEADERS, and warns of it. It is empty for a hypre that sstepcg can serve.
set(_hypre_config "")
if(EXISTS "${SSTEPCG_HYPRE_HEADERS}/HYPRE_config.h")
  file(READ "${SSTEPCG_HYPRE_HEADERS}/HYPRE_config.h" _hypre_config)
endif()

# No promise covers hypre's private structures. Before you add a release, read what has changed in its par_cycle.c and par_relax.c.
set(SSTEPCG_HYPRE_OBSTACLE "")
if(NOT _hypre_config)
  set(SSTEPCG_HYPRE_OBSTACLE "hypre's private headers were not found")
elseif(NOT _hypre_config MATCHES "#define HYPRE_RELEASE_NUMBER +([0-9]+)" OR CMAKE_MATCH_1 LESS 22600 OR CMAKE_MATCH_1 GREATER_EQUAL 30300)
  set(SSTEPCG_HYPRE_OBSTACLE "this hypre is not one of the releases that sstepcg knows, 2.26 to 3.2")
elseif(_hypre_config MATCHES "#define HYPRE_(USING_OPENMP|SINGLE|LONG_DOUBLE)[ \n]")
  set(SSTEPCG_HYPRE_OBSTACLE "this hypre has OpenMP threads or another precision, with which its sweeps differ")
elseif(_hypre_config MATCHES "#define HYPRE_USING_GPU[ \n]" AND NOT (SSTEPCG_USES_CUDA AND _hypre_config MATCHES "#define HYPRE_USING_CUDA[ \n]"))
  set(SSTEPCG_HYPRE_OBSTACLE "this hypre is built for a device that this build has no kernels for")
endif()

if(SSTEPCG_HYPRE_OBSTACLE)
  message(WARNING "BoomerAMG will have no native operator, as ${SSTEPCG_HYPRE_OBSTACLE}. Solves will use hypre's own cycle. "
                  "-DSSTEPCG_HYPRE=OFF silences this warning.")
endif()
