// BoomerAMG's cycle, on the hierarchy that hypre has built. This is the only file that knows hypre. No promise covers the layout of its
// structures, so the form serves the releases that it has been read against, which cmake/CheckHypre.cmake lists.
#include "exec/host/hybrid.hpp"

#include <petsc/private/pcimpl.h>

#if defined(SSTEPCG_HAVE_HYPRE)
  #include <_hypre_parcsr_ls.h>
#elif !defined(SSTEPCG_HYPRE_OBSTACLE) // which the build defines for a hypre that it has refused
  #define SSTEPCG_HYPRE_OBSTACLE "sstepcg was built without hypre, or for complex scalars"
#endif

namespace sstepcg {
namespace {

#if defined(SSTEPCG_HYPRE_OBSTACLE)
PetscErrorCode create(PC, Inspection &, std::unique_ptr<Operator> &, const char **obstacle)
{
  *obstacle = SSTEPCG_HYPRE_OBSTACLE;
  return PETSC_SUCCESS;
}
#else

// hypre's indices may be narrower than PETSc's.
template <class Int>
const PetscInt *asPetscInts(const Int *indices, Index count, std::vector<PetscInt> &copy)
{
  if constexpr (std::is_same_v<Int, PetscInt>) return indices;
  else return (copy = std::vector<PetscInt>(indices, indices + count)).data();
}

class HypreMatrix final : public ForeignMatrix {
public:
  explicit HypreMatrix(hypre_ParCSRMatrix *matrix) : matrix_(matrix) {}

  PetscErrorCode connect(Halo &halo, const Ordering &columns, bool *loaded) const override
  {
    PetscFunctionBegin;
    PetscCall(halo.open(comm));
    if (!hypre_ParCSRMatrixCommPkg(matrix_)) hypre_MatvecCommPkgCreate(matrix_); // as hypre's own first product would
    const hypre_ParCSRCommPkg *plan = hypre_ParCSRMatrixCommPkg(matrix_);
    *loaded                         = *loaded && fitsInMemory([&] {
      std::vector<std::int32_t> sent(plan->num_sends ? plan->send_map_starts[plan->num_sends] : 0);
      for (std::size_t k = 0; k < sent.size(); ++k) sent[k] = static_cast<std::int32_t>(columns.positionOf(plan->send_map_elmts[k]));
      halo.connect(neighbours(plan->num_recvs, plan->recv_procs, plan->recv_vec_starts),
                   neighbours(plan->num_sends, plan->send_procs, plan->send_map_starts), std::move(sent));
    });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  void read(const std::function<void(const Csr &, const Csr &)> &use) const override
  {
    std::vector<PetscInt> copies[4];
    const auto            view = [](const hypre_CSRMatrix *block, bool wanted, std::vector<PetscInt> *copy) {
      const auto rows = static_cast<PetscInt>(wanted && block->i ? block->num_rows : 0), columns = static_cast<PetscInt>(block->num_cols);
      if (!rows) return Csr{0, columns};
      const PetscInt *start = asPetscInts(block->i, rows + 1, copy[0]);
      return Csr{rows, columns, start, start + 1, asPetscInts(block->j, start[rows], copy[1]), block->data};
    };
    use(view(matrix_->diag, true, copies), view(matrix_->offd, matrix_->offd->num_cols > 0, copies + 2));
  }

  MPI_Comm comm = MPI_COMM_NULL; // PETSc's, with the same ranks as hypre's

private:
  static std::vector<Halo::Neighbour> neighbours(HYPRE_Int count, const HYPRE_Int *ranks, const HYPRE_Int *starts)
  {
    std::vector<Halo::Neighbour> list(count);
    for (HYPRE_Int k = 0; k < count; ++k)
      list[k] = {static_cast<PetscMPIInt>(ranks[k]), static_cast<PetscMPIInt>(starts[k]),
                 static_cast<PetscMPIInt>(starts[k + 1] - starts[k])};
    return list;
  }

  hypre_ParCSRMatrix *matrix_;
};

std::unique_ptr<HypreMatrix> wrap(PC pc, hypre_ParCSRMatrix *matrix)
{
  auto wrapped  = std::make_unique<HypreMatrix>(matrix);
  wrapped->comm = PetscObjectComm(object(pc));
  return wrapped;
}

// The restriction is the transpose.
class Interpolation final : public TallTransfer {
public:
  explicit Interpolation(std::unique_ptr<HypreMatrix> P) : P_(std::move(P)) {}

  PetscErrorCode load(const Space &fine, const Space &coarse, bool *loaded) override
  {
    bool copied = false;

    PetscFunctionBegin;
    if (std::exchange(work_, fine.work)) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(P_->connect(interpolation_.halo(), *coarse.ordering, loaded));
    *loaded = *loaded && fitsInMemory([&] {
      P_->read([&](const Csr &local, const Csr &halo) { copied = interpolation_.copy(local, halo, *fine.ordering, *coarse.ordering); });
    }) && copied;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  std::unique_ptr<HypreMatrix> P_;
};

// hypre's own, in the two work vectors that each of its cycles overwrites: on a singular level the result hangs on its rounding.
class Elimination final : public Smoother {
public:
  explicit Elimination(hypre_ParAMGData *data) : data_(data) {}

  std::string describe() const override { return "hypre's Gaussian elimination"; }

  PetscErrorCode descend(const Scalar *b, const Scalar *, Scalar *x, Scalar *, const RowVisitor &) override
  {
    const HYPRE_Int level = data_->num_levels - 1;

    PetscFunctionBegin;
    std::copy_n(b, space_.rows, data_->F_array[level]->local_vector->data);
    PetscCall(space_.work->system->traps.lend([&]() -> PetscErrorCode {
      hypre_GaussElimSolve(data_, level, data_->grid_relax_type[3]);
      HYPRE_ClearAllErrors(); // a pivot of zero shows in the result
      return PETSC_SUCCESS;
    }));
    std::copy_n(data_->U_array[level]->local_vector->data, space_.rows, x);
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  PetscErrorCode load(bool *) override { return PETSC_SUCCESS; }

  hypre_ParAMGData *data_;
};

// For the way down (1), the way up (2) or the coarsest level (3). Says whether the type is known.
bool readRelaxation(const hypre_ParAMGData &data, HYPRE_Int level, int phase, Relaxation *relaxation)
{
  constexpr struct {
    HYPRE_Int        type;
    Relaxation::Kind kind;
    bool             l1;
  } kTypes[] = {{0, Relaxation::kJacobi, false},    {3, Relaxation::kForward, false},  {4, Relaxation::kBackward, false},
                {6, Relaxation::kSymmetric, false}, {7, Relaxation::kJacobi, true},    {8, Relaxation::kSymmetric, true},
                {13, Relaxation::kForward, true},   {14, Relaxation::kBackward, true}, {18, Relaxation::kJacobi, true},
                {88, Relaxation::kSymmetric, true}};
  for (const auto &[type, kind, l1] : kTypes) {
    if (type != data.grid_relax_type[phase]) continue;
    const hypre_Vector *norms = l1 && data.l1_norms ? data.l1_norms[level] : nullptr;
    *relaxation = {kind, static_cast<int>(data.num_grid_sweeps[phase]), norms ? norms->data : nullptr, data.relax_weight[level]};
    return kind == Relaxation::kJacobi || (data.relax_weight[level] == 1 && data.omega[level] == 1);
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

// hypre's W-cycle corrects twice on each level but the finest, and smooths the way down only once.
bool describeLevel(PC pc, hypre_ParAMGData &data, HYPRE_Int l, Inspection &inspection, Level &level)
{
  hypre_ParCSRMatrix *const A        = data.A_array[l];
  const bool                coarsest = l + 1 == data.num_levels;
  const HYPRE_Int           last     = data.grid_relax_type[3];
  const HYPRE_Int *const    markers  = !coarsest && data.CF_marker_array[l] ? data.CF_marker_array[l]->data : nullptr;
  Relaxation                down, up;

  level.space.rows  = A->diag->num_rows;
  level.corrections = l ? static_cast<int>(data.cycle_type) : 1;
  inspection.addStructure(A, A->diag->data, A->diag->num_rows, A->diag->num_nonzeros, data.relax_weight[l]);
  if (coarsest && A->diag->i) inspection.addStructure(checksum(0, A->diag->data, A->diag->i[A->diag->num_rows] * sizeof(Scalar)));
  if (!coarsest) level.transfer = std::make_unique<Interpolation>(wrap(pc, data.P_array[l]));
  if (coarsest && (last == 9 || last == 19 || last == 98 || last == 99)) level.smoother = std::make_unique<Elimination>(&data);
  else if (readRelaxation(data, l, coarsest ? 3 : 1, &down) && readRelaxation(data, l, coarsest ? 3 : 2, &up))
    level.smoother = createHybridSmoother(
        wrap(pc, A), level.space.rows, A->diag->num_nonzeros,
        {!coarsest && data.relax_order == 1 ? 2 : 1, [markers](Index row) { return markers ? static_cast<int>(markers[row]) : 0; }}, down,
        up);
  return level.smoother != nullptr;
}

// hypre's solver is the first member of PCHYPRE's data. All ranks have the same options and as many levels, and so answer alike.
PetscErrorCode create(PC pc, Inspection &inspection, std::unique_ptr<Operator> &form, const char **obstacle)
{
  const char       *name;
  HYPRE_Int         running;
  std::deque<Level> levels;

  PetscFunctionBegin;
  PetscCall(PCHYPREGetType(pc, &name));
  HYPRE_VersionNumber(nullptr, nullptr, nullptr, &running);
  *obstacle = running != HYPRE_RELEASE_NUMBER ? "sstepcg was built for another release of hypre"
                                              : "of hypre's types only boomeramg has a fast form";
  if (running != HYPRE_RELEASE_NUMBER || !name || std::strcmp(name, "boomeramg") != 0) PetscFunctionReturn(PETSC_SUCCESS);

  hypre_ParAMGData &data = **static_cast<hypre_ParAMGData **>(pc->data);
  *obstacle = "its fast form does not know its options: it serves V- and W-cycles of two levels or more, with Jacobi or unweighted hybrid "
              "Gauss-Seidel";
  if (!hasPlainCycle(data)) PetscFunctionReturn(PETSC_SUCCESS);
  for (HYPRE_Int l = data.num_levels - 1; l >= 0; --l)
    if (!describeLevel(pc, data, l, inspection, levels.emplace_back())) PetscFunctionReturn(PETSC_SUCCESS);
  inspection.addStructure(&data, object(pc->pmat)->id, pc->matstate, data.relax_order, data.cycle_type, data.max_iter);
  for (int phase = 1; phase <= 3; ++phase) inspection.addStructure(data.grid_relax_type[phase], data.num_grid_sweeps[phase]);
  form = std::make_unique<Cycle>("BoomerAMG's cycle", std::move(levels), static_cast<int>(data.max_iter), false);
  PetscFunctionReturn(PETSC_SUCCESS);
}
#endif

// The set-up and the comparison cost 3 to 4 of CG's steps, and the form saves two thirds of one. Step 0 alone repays a look.
const Registration kBoomerAMG({PCHYPRE}, {0, 5, 5}, create);

} // namespace
} // namespace sstepcg
