// BoomerAMG's hierarchy, on the host or on a device. This is the only file that knows hypre. No promise covers the layout of its
// structures, so it serves the releases that it has been read against, which cmake/CheckHypre.cmake lists.
#include "reader.hpp"

#if defined(SSTEPCG_HAVE_HYPRE)
  #include <_hypre_parcsr_ls.h>
#elif !defined(SSTEPCG_HYPRE_OBSTACLE) // which the build defines for a hypre that it has refused
  #define SSTEPCG_HYPRE_OBSTACLE "sstepcg was built without hypre, or for complex scalars"
#endif

namespace sstepcg {
namespace {

#if defined(SSTEPCG_HYPRE_OBSTACLE)
PetscErrorCode read(PC, Inspection &, describe::Preconditioner &result)
{
  result.obstacle = SSTEPCG_HYPRE_OBSTACLE;
  return PETSC_SUCCESS;
}
#else

bool isOnDevice(HYPRE_MemoryLocation location)
{
  return hypre_GetActualMemLocation(location) != hypre_MEMORY_HOST;
}

// Copies of arrays that lie on a device, or whose integers are narrower than PETSc's
class Copies {
public:
  template <class Int>
  const PetscInt *onHost(Int *indices, Index count, HYPRE_MemoryLocation location = HYPRE_MEMORY_HOST)
  {
    if constexpr (std::is_same_v<Int, PetscInt>)
      if (!isOnDevice(location)) return indices;
    std::vector<Int> fetched(count);
    if (count) hypre_TMemcpy(fetched.data(), indices, Int, count, HYPRE_MEMORY_HOST, location);
    return lists_.emplace_back(fetched.begin(), fetched.end()).data();
  }

  // Of a block on a device, only the starts of its rows, and those only with `starts`
  Csr view(const hypre_CSRMatrix &block, bool starts)
  {
    const auto rows = static_cast<PetscInt>(starts && block.i ? block.num_rows : 0), columns = static_cast<PetscInt>(block.num_cols);
    if (!rows) return {0, columns};
    const PetscInt *start = onHost(block.i, rows + 1, block.memory_location);
    if (isOnDevice(block.memory_location)) return {rows, columns, start, start + 1};
    return {rows, columns, start, start + 1, onHost(block.j, start[rows]), block.data};
  }

private:
  std::vector<std::vector<PetscInt>> lists_;
};

std::vector<HaloPlan::Neighbour> neighbours(HYPRE_Int count, const HYPRE_Int *ranks, const HYPRE_Int *starts)
{
  std::vector<HaloPlan::Neighbour> list(count);
  for (HYPRE_Int k = 0; k < count; ++k)
    list[k] = {static_cast<PetscMPIInt>(ranks[k]), static_cast<PetscMPIInt>(starts[k]),
               static_cast<PetscMPIInt>(starts[k + 1] - starts[k])};
  return list;
}

// `comm` is PETSc's, with the same ranks as hypre's.
PetscErrorCode openRows(MPI_Comm comm, hypre_ParCSRMatrix *matrix, Rows &rows)
{
  if (!hypre_ParCSRMatrixCommPkg(matrix)) hypre_MatvecCommPkgCreate(matrix); // as hypre's own first product would
  const hypre_ParCSRCommPkg &plan = *hypre_ParCSRMatrixCommPkg(matrix);

  rows.comm          = comm;
  rows.local.columns = static_cast<PetscInt>(matrix->diag->num_cols);
  rows.complete      = fitsInMemory([&] {
    const auto copies = std::make_shared<Copies>();
    rows.keeper       = copies;
    rows.local        = copies->view(*matrix->diag, !isOnDevice(matrix->diag->memory_location));
    rows.haloColumns  = copies->onHost(matrix->col_map_offd, matrix->offd->num_cols);
    rows.halo         = copies->view(*matrix->offd, matrix->offd->num_cols > 0);
    if (isOnDevice(matrix->diag->memory_location)) return;
    rows.plan = {neighbours(plan.num_recvs, plan.recv_procs, plan.recv_vec_starts),
                 neighbours(plan.num_sends, plan.send_procs, plan.send_map_starts),
                 {plan.send_map_elmts, plan.send_map_elmts + (plan.num_sends ? plan.send_map_starts[plan.num_sends] : 0)}};
  });
  return PETSC_SUCCESS;
}

describe::Matrix describeHypreMatrix(PC pc, hypre_ParCSRMatrix *matrix)
{
  const auto openOnDevice = [matrix](bool halo, DeviceBlock *result) -> PetscErrorCode {
    const hypre_CSRMatrix &block = halo ? *matrix->offd : *matrix->diag;
    *result                      = {block.i, block.j, block.data, block.num_nonzeros, sizeof(HYPRE_Int) == sizeof(std::int64_t)};
    return PETSC_SUCCESS;
  };
  return {nullptr, isOnDevice(matrix->diag->memory_location) ? Format::kDeviceHypre : Format::kHypre, matrix->diag->num_rows,
          [comm = PetscObjectComm(object(pc)), matrix](Access, Rows &rows) { return openRows(comm, matrix, rows); }, openOnDevice};
}

// hypre's own, in the two work vectors that each of its cycles overwrites: on a singular level the result hangs on its rounding.
PetscErrorCode eliminate(hypre_ParAMGData *data, const Scalar *b, Scalar *x)
{
  const HYPRE_Int     level = data->num_levels - 1;
  const hypre_Vector &in = *data->F_array[level]->local_vector, &out = *data->U_array[level]->local_vector;
  const HYPRE_Int     rows = data->A_array[level]->diag->num_rows;

  if (rows) hypre_TMemcpy(in.data, const_cast<Scalar *>(b), Scalar, rows, in.memory_location, HYPRE_MEMORY_HOST);
  hypre_GaussElimSolve(data, level, data->grid_relax_type[3]);
  HYPRE_ClearAllErrors(); // a pivot of zero shows in the result
  if (rows) hypre_TMemcpy(x, out.data, Scalar, rows, HYPRE_MEMORY_HOST, out.memory_location);
  return PETSC_SUCCESS;
}

// For the way down (1), the way up (2) or the coarsest level (3). Says whether the type is known.
bool readRelaxation(const hypre_ParAMGData &data, HYPRE_Int level, int phase, describe::Relaxation *relaxation)
{
  constexpr struct {
    HYPRE_Int                  type;
    describe::Relaxation::Kind kind;
    bool                       l1;
  } kTypes[] = {{0, describe::Relaxation::kJacobi, false},   {3, describe::Relaxation::kForward, false},
                {4, describe::Relaxation::kBackward, false}, {6, describe::Relaxation::kSymmetric, false},
                {7, describe::Relaxation::kJacobi, true},    {8, describe::Relaxation::kSymmetric, true},
                {13, describe::Relaxation::kForward, true},  {14, describe::Relaxation::kBackward, true},
                {18, describe::Relaxation::kJacobi, true},   {88, describe::Relaxation::kSymmetric, true}};
  for (const auto &[type, kind, l1] : kTypes) {
    if (type != data.grid_relax_type[phase]) continue;
    const hypre_Vector *norms = l1 && data.l1_norms ? data.l1_norms[level] : nullptr;
    *relaxation = {kind, static_cast<int>(data.num_grid_sweeps[phase]), norms ? norms->data : nullptr, data.relax_weight[level]};
    return kind == describe::Relaxation::kJacobi || (data.relax_weight[level] == 1 && data.omega[level] == 1);
  }
  return false;
}

bool hasPlainCycle(const hypre_ParAMGData &data)
{
  #if defined(HYPRE_USING_DSUPERLU)
  if (data.dslu_solver) return false;
  #endif
  #if HYPRE_RELEASE_NUMBER >= 30200
  if (data.num_levels_flexible > 0) return false;
  #endif
  return data.num_levels > 1 && data.tol == 0 && data.max_iter > 0 && data.print_level < 2 && data.smooth_num_levels <= 0 &&
         !data.block_mode && !data.restr_par && !data.fcycle && !data.grid_relax_points && data.seq_threshold <= 0 && data.additive < 0 &&
         data.mult_additive < 0 && data.simple < 0;
}

// l1-Jacobi in one colour, which is PETSc's default on a device, is also undamped Richardson over the weight divided by the l1 norms.
// A rank that has no rows on a level has no norms there.
void describeAsPolynomial(const hypre_ParAMGData &data, HYPRE_Int l, describe::Level &level)
{
  const hypre_Vector *norms    = data.l1_norms ? data.l1_norms[l] : nullptr;
  const bool          coarsest = l + 1 == data.num_levels;

  for (const int up : {0, 1}) {
    const int       phase = coarsest ? 3 : 1 + up;
    const HYPRE_Int type = data.grid_relax_type[phase], sweeps = data.num_grid_sweeps[phase];
    if ((!norms && level.A.rows) || (type != 7 && type != 18) || (!coarsest && data.relax_order == 1) || sweeps < 1 || sweeps > kMaxS)
      return;
    level.polynomials[up] = {1, {{1}}, static_cast<int>(sweeps), true};
  }
  level.inverses.emplace_back().kind = describe::Diagonal{
      nullptr, 1, false, norms ? norms->data : nullptr, norms && isOnDevice(norms->memory_location), data.relax_weight[l]};
}

// hypre's W-cycle corrects twice on each level but the finest, and smooths the way down only once.
bool describeLevel(PC pc, hypre_ParAMGData &data, HYPRE_Int l, Inspection &inspection, describe::Level &level)
{
  const hypre_CSRMatrix &own      = *data.A_array[l]->diag;
  const bool             coarsest = l + 1 == data.num_levels;
  const HYPRE_Int        last     = data.grid_relax_type[3];
  const HYPRE_Int *const markers  = !coarsest && data.CF_marker_array[l] ? data.CF_marker_array[l]->data : nullptr;
  describe::Relaxation   down, up;

  level.A           = describeHypreMatrix(pc, data.A_array[l]);
  level.isFixed     = coarsest;
  level.corrections = l ? static_cast<int>(data.cycle_type) : 1;
  inspection.addStructure(data.A_array[l], own.data, own.num_rows, own.num_nonzeros, data.relax_weight[l]);
  if (coarsest && own.i && !level.A.onDevice()) inspection.addStructure(checksum(0, own.data, own.i[own.num_rows] * sizeof(Scalar)));
  if (!coarsest) level.interpolation = level.restriction = describeHypreMatrix(pc, data.P_array[l]);
  if (coarsest && (last == 9 || last == 19 || last == 98 || last == 99)) {
    level.eliminate = [&data](const Scalar *b, Scalar *x) { return eliminate(&data, b, x); };
    return true;
  }
  if (!readRelaxation(data, l, coarsest ? 3 : 1, &down) || !readRelaxation(data, l, coarsest ? 3 : 2, &up)) return false;
  level.relaxations = {down,
                       up,
                       own.num_nonzeros,
                       !coarsest && data.relax_order == 1 ? 2 : 1,
                       [markers](Index row) { return markers ? static_cast<int>(markers[row]) : 0; },
                       l > 0};
  describeAsPolynomial(data, l, level);
  return true;
}

// hypre's solver is the first member of PCHYPRE's data. All ranks have the same options and as many levels, and so answer alike.
PetscErrorCode read(PC pc, Inspection &inspection, describe::Preconditioner &result)
{
  const char *name;
  HYPRE_Int   running;

  PetscFunctionBegin;
  PetscCall(PCHYPREGetType(pc, &name));
  HYPRE_VersionNumber(nullptr, nullptr, nullptr, &running);
  result.obstacle = running != HYPRE_RELEASE_NUMBER ? "sstepcg was built for another release of hypre"
                                                    : "of hypre's types only boomeramg has a native operator";
  if (running != HYPRE_RELEASE_NUMBER || !name || std::strcmp(name, "boomeramg") != 0) PetscFunctionReturn(PETSC_SUCCESS);

  hypre_ParAMGData   &data = **static_cast<hypre_ParAMGData **>(pc->data);
  describe::Multigrid multigrid{"BoomerAMG's cycle", {}, static_cast<int>(data.max_iter), false, PetscObjectComm(object(pc))};
  result.obstacle = "its native operator does not know its options: it serves V- and W-cycles of two levels or more, with Jacobi or "
                    "unweighted hybrid Gauss-Seidel";
  if (!hasPlainCycle(data)) PetscFunctionReturn(PETSC_SUCCESS);
  for (HYPRE_Int l = data.num_levels - 1; l >= 0; --l)
    if (!describeLevel(pc, data, l, inspection, multigrid.levels.emplace_back())) PetscFunctionReturn(PETSC_SUCCESS);
  inspection.addStructure(&data, object(pc->pmat)->id, pc->matstate, data.relax_order, data.cycle_type, data.max_iter);
  for (int phase = 1; phase <= 3; ++phase) inspection.addStructure(data.grid_relax_type[phase], data.num_grid_sweeps[phase]);

  // Unless the hierarchy is reused, Pmat can stand for hypre's copy of it.
  if (describeMatrix(pc->pmat).onDevice() && !pc->reusepreconditioner)
    PetscCall(inspection.readMultiplied(pc->pmat, multigrid.levels.back().original.emplace()));
  result.kind = std::move(multigrid);
  PetscFunctionReturn(PETSC_SUCCESS);
}
#endif

// hypre's own sweeps are so slow that a step with ours saves most of one. Its cycles gain a digit and a quarter a step, on grids and on meshes.
const Reader kBoomerAMG({PCHYPRE}, {0, 2, 2, 2.9}, read);

} // namespace
} // namespace sstepcg
