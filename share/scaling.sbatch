#!/bin/bash
# The paper's strong and weak scaling study, as a template for Slurm. It has not been run on a cluster.
# Build with `make programs`, adapt the lines below, and submit it once for each size:
#   for nodes in 8 16 32 64 128; do sbatch --nodes=$nodes share/scaling.sbatch; done
#SBATCH --job-name=sstepcg-scaling
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=01:00:00
set -eu

# Each table gives KSPSetUp() and KSPSolve() apart, after an untimed run of each solver.

bench=${BENCH:-build/bin/sstepcg-bench}
launch=${LAUNCH:-srun}
device=${DEVICE--dm_vec_type cuda -dm_mat_type aijcusparse} # empty for CPUs
strong_size=${STRONG_SIZE:-500}
local_size=${LOCAL_SIZE:-200} # over 2^31 unknowns in all need a PETSc with 64-bit indices

# Strong scaling: no preconditioner, and 20 blocks of each s against as many steps of cg
for s in 2 4 6 8 10; do
  $launch "$bench" $device -size "$strong_size" -pcs none -solvers "cg,sstepcg:$s" -warm_up -rounds 3 \
    -ksp_norm_type unpreconditioned -ksp_rtol 1e-30 -ksp_max_it $((20 * s))
done

# Weak scaling: a cube with local_size^3 unknowns a rank, and a W-cycle of aggregation AMG
size=$(awk "BEGIN { printf \"%.0f\", $local_size * $SLURM_NTASKS ^ (1 / 3) }")
$launch "$bench" $device -size "$size" -pcs gamg -pc_mg_cycle_type w -solvers cg,sstepcg:2,sstepcg:3,sstepcg:4,sstepcg:5 -warm_up -rounds 3 \
  -ksp_norm_type unpreconditioned -ksp_rtol 1e-6
