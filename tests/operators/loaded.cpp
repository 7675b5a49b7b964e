#include "loaded.hpp"

sstepcg::Events sstepcg::events{}; // for this program's own copy of the native operators

namespace test {

using namespace sstepcg;

Surroundings::Surroundings(KSP ksp) : reducer(ksp, PETSC_COMM_WORLD, counts, true), system(ksp, reducer, counts)
{
  MatNullSpace nullSpace;
  OK(KSPGetOperators(ksp, &system.A, nullptr));
  OK(MatGetNullSpace(system.A, &nullSpace));
  model = constant(system.A, 0);
  OK(isMultilevel(ksp->pc, &system.multilevel));
  system.model        = model;
  system.hasNullSpace = nullSpace;
  system.nullVectors.resize(system.hasNullSpace);
  OK(KSPSolve(ksp, noise(system.A), model)); // which leaves x in the KSP
}

LoadedOperators::LoadedOperators(KSP ksp, PetscReal cacheSize) : Surroundings(ksp)
{
  settings.fused     = KSP_SSTEPCG_FUSED_ON;
  settings.cacheSize = cacheSize;
  forms.useKernels(baselineSparseKernels);
}

bool LoadedOperators::load()
{
  const char   *obstacle;
  Votes         seen, loaded;
  Agreed<Votes> outcome;

  OK(forms.begin(system, settings, &obstacle));
  if (obstacle) return false;
  OK(forms.inspect(seen));
  OK(reducer.agree(seen, found_));
  if (found_->unknownPreconditioner > 0) return false;
  if (found_->newPattern > 0 || found_->newPreconditioner > 0) forms.drop(found_->newPattern > 0);
  OK(forms.load(found_, true, loaded));
  OK(reducer.agree(loaded, outcome));
  EXPECT_EQ(outcome->incomplete + outcome->unloaded, 0);
  return outcome->incomplete + outcome->unloaded == 0;
}

void LoadedOperators::apply(Vec in, Vec z, Vec image)
{
  AlignedArray<Scalar> input, output, product;
  PetscInt             rows;
  OK(VecGetLocalSize(in, &rows));
  for (auto *vector : {&input, &output, &product}) vector->allocateZeros(roundUpToSlices(rows));
  OK(forms.ordering().read(in, input.data()));
  OK(forms.preconditioner().apply(input.data(), output.data(), {&forms.matrix(), {output.data(), product.data()}}));
  OK(forms.ordering().write(output.data(), z));
  OK(forms.ordering().write(product.data(), image));
}

void LoadedOperators::applyTogether(const std::vector<Vec> &ins, const std::vector<Vec> &zs, const std::vector<Vec> &images)
{
  std::vector<std::array<AlignedArray<Scalar>, 3>> arrays(ins.size());
  std::vector<Request>                             requests;
  std::vector<const void *>                        owners(ins.begin(), ins.end());
  PetscInt                                         rows;
  OK(VecGetLocalSize(ins[0], &rows));
  for (std::size_t k = 0; k < ins.size(); ++k) {
    for (auto &vector : arrays[k]) vector.allocateZeros(roundUpToSlices(rows));
    OK(forms.ordering().read(ins[k], arrays[k][0].data()));
    requests.push_back({ins[k], arrays[k][0].data(), arrays[k][1].data(), {arrays[k][1].data(), arrays[k][2].data()}});
  }
  {
    const Executor::Seating seating(forms.executor(), owners);
    OK(forms.serve(requests));
  }
  for (std::size_t k = 0; k < ins.size(); ++k) {
    OK(forms.ordering().write(arrays[k][1].data(), zs[k]));
    OK(forms.ordering().write(arrays[k][2].data(), images[k]));
  }
}

bool LoadedOperators::says(const char *word) const
{
  int any = forms.preconditioner().describe().find(word) != std::string::npos;
  MPI_Allreduce(MPI_IN_PLACE, &any, 1, MPI_INT, MPI_MAX, PETSC_COMM_WORLD);
  return any;
}

bool LoadedOperators::passesComparison()
{
  Votes         votes;
  Agreed<Votes> outcome;
  OK(forms.verify(found_, true, {}, votes));
  OK(reducer.agree(votes, outcome));
  return outcome->wrongProduct + outcome->wrongPreconditioner == 0;
}

std::vector<std::pair<const char *, const SparseKernelSet *>> instructionSets()
{
  std::vector<std::pair<const char *, const SparseKernelSet *>> sets{{"baseline", &baselineSparseKernels}};
#if defined(SSTEPCG_HAVE_X86_KERNELS)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return sets;
  sets.emplace_back("avx2", &avx2SparseKernels);
  if (__builtin_cpu_supports("avx512f")) sets.emplace_back("avx512", &avx512SparseKernels);
#endif
  return sets;
}

} // namespace test
