#include "inspection.hpp"

#include "pc/reader.hpp"

namespace sstepcg {
namespace {

const Reader *readers = nullptr;

const Reader *readerOf(PC pc)
{
  for (const Reader *entry = readers; entry; entry = entry->next)
    for (PCType type : entry->types)
      if (type && hasType(pc, type)) return entry;
  return nullptr;
}

Signature checksums(const Rows &rows)
{
  Signature result{checksum(0, rows.haloColumns, rows.halo.columns * sizeof(PetscInt))};
  for (const Csr *block : {&rows.local, &rows.halo}) {
    result.structure = checksum(result.structure, block->start, block->rows * sizeof(PetscInt));
    result.structure = checksum(result.structure, block->column, block->entries() * sizeof(PetscInt));
    result.values    = checksum(result.values, block->value, block->entries() * sizeof(Scalar));
  }
  return result;
}

} // namespace

// The lanes are independent, which lets this run at the speed of memory.
std::uint64_t checksum(std::uint64_t seed, const void *data, std::size_t bytes)
{
  constexpr int         kLanes = 8;
  constexpr std::size_t kBytes = kLanes * sizeof(std::uint64_t);

  std::uint64_t state[kLanes] = {}, words[kLanes] = {};
  const char   *next = static_cast<const char *>(data);
  std::size_t   left = bytes;

  for (; left >= kBytes; left -= kBytes, next += kBytes)
    for (int lane = 0; lane < kLanes; ++lane) {
      std::uint64_t word; // which stays in a register, as `words` would not
      std::memcpy(&word, next + lane * sizeof word, sizeof word);
      state[lane] = mix(state[lane], word);
    }
  if (left) std::memcpy(words, next, left);
  for (int lane = 0; lane < kLanes; ++lane) seed = mix(mix(seed, state[lane]), words[lane]);
  return mix(seed, bytes);
}

Reader::Reader(std::array<PCType, 3> itsTypes, Costs itsCosts, Read itsRead) noexcept
    : types(itsTypes), costs(itsCosts), read(itsRead), next(std::exchange(readers, this))
{
}

const Costs *costsOf(PC pc)
{
  const Reader *entry = readerOf(pc);
  return entry ? &entry->costs : nullptr;
}

// After new values, PETSc sets a preconditioner up again only inside its next application.
PetscErrorCode Inspection::read(PC pc, describe::Preconditioner &result)
{
  const Reader *entry = readerOf(pc);

  PetscFunctionBegin;
  result = {pc, "its type has no native operator", entry ? entry->costs : Costs{}, {}, outer};
  PetscCall(PCSetUp(pc));
  addStructure(object(pc)->id, entry);
  if (entry) PetscCall(entry->read(pc, *this, result));
  addStructure(result.kind.index());
  if (result.kind.index()) result.obstacle = nullptr;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Inspection::signatureOf(Mat A, Signature *result)
{
  const auto [place, fresh] = matrices_.try_emplace(A);
  Rows rows;

  PetscFunctionBegin;
  if (const describe::Matrix matrix = describeMatrix(A); fresh && matrix.format == Format::kAij && !isFactored(A) && readsValues_) {
    PetscCall(matrix.open(Access::kWhole, rows));
    place->second = checksums(rows);
  } else if (fresh && matrix.onDevice())
    place->second = {mix(mix(patternOf(A), blockPatternsOf(A)), productOf(A)), mix(0, object(A)->state)};
  else if (fresh && readsValues_) place->second.structure = mix(object(A)->id, object(A)->state);
  *result = place->second;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Inspection::addMatrix(Mat A)
{
  Signature matrix;

  PetscFunctionBegin;
  PetscCall(signatureOf(A, &matrix));
  addStructure(object(A)->id, matrix.structure);
  addValues(matrix.values);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Inspection::readMultiplied(Mat A, describe::Matrix &result)
{
  bool usual;

  PetscFunctionBegin;
  result = describeMatrix(A);
  addStructure(object(A)->id, result.format);
  if (result.format == Format::kUnknown) {
    opaque_.insert(A);
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(hasUsualProduct(result, &usual));
  if (!usual) veto = "a matrix inside it has a product of its own";
  PetscCall(addMatrix(A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
