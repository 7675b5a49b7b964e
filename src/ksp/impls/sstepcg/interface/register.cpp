// Registers the type with PETSc, after checking that this is the PETSc that it was built for.
#include "solver/context.hpp"

#include <dlfcn.h>

#include <array>
#include <cstdio>

namespace sstepcg {

Events events;

namespace {

// Names all that decides the layout of PETSc's private structures
std::array<char, 128> describePetsc(int major, int minor, bool release, bool complex, std::size_t realSize, std::size_t indexSize)
{
  const char *const     precision = realSize == sizeof(double) ? "" : realSize < sizeof(double) ? "single " : "quadruple ";
  std::array<char, 128> text{};

  (void)std::snprintf(text.data(), text.size(), "PETSc %d.%d%s with %s%s scalars and %zu-bit indices", major, minor,
                      release ? "" : " of a development branch", precision, complex ? "complex" : "real", 8 * indexSize);
  return text;
}

auto builtFor()
{
  return describePetsc(PETSC_VERSION_MAJOR, PETSC_VERSION_MINOR, true, PetscDefined(USE_COMPLEX), sizeof(PetscReal), sizeof(PetscInt));
}

// No argument here may depend on the size of a PetscInt or a PetscScalar.
PetscErrorCode checkConfiguration()
{
  PetscInt64    major = 0, minor = 0, release = 0; // wide enough for either PetscInt
  PetscDataType scalar, real;
  PetscBool     found;
  std::size_t   indexSize, realSize;

  PetscFunctionBegin;
  PetscCall(PetscGetVersionNumber(reinterpret_cast<PetscInt *>(&major), reinterpret_cast<PetscInt *>(&minor), nullptr,
                                  reinterpret_cast<PetscInt *>(&release)));
  PetscCall(PetscDataTypeFromString("SCALAR", &scalar, &found));
  PetscCall(PetscDataTypeFromString("REAL", &real, &found));
  PetscCall(PetscDataTypeGetSize(real, &realSize));
  PetscCall(PetscDataTypeGetSize(PETSC_INT, &indexSize));
  const auto built   = builtFor();
  const auto running = describePetsc(static_cast<int>(major | major >> 32), static_cast<int>(minor | minor >> 32), release != 0,
                                     scalar != real, realSize, indexSize);
  PetscCheck(built == running, PETSC_COMM_SELF, PETSC_ERR_LIB,
             "libsstepcg was built for %s, but this program runs %s. Build it again with this program's PETSC_DIR", built.data(),
             running.data());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode registerEvents()
{
  PetscFunctionBegin;
  PetscCall(PetscClassIdRegister("s-step CG", &events.classid));
  PetscCall(PetscLogEventRegister("SStepCGBasis", events.classid, &events.basis));
  PetscCall(PetscLogEventRegister("SStepCGProducts", events.classid, &events.products));
  PetscCall(PetscLogEventRegister("SStepCGReduce", events.classid, &events.reduce));
  PetscCall(PetscLogEventRegister("SStepCGGram", events.classid, &events.gram));
  PetscCall(PetscLogEventRegister("SStepCGUpdate", events.classid, &events.update));
  PetscCall(PetscLogEventRegister("SStepCGFused", events.classid, &events.fused));
  PetscCall(PetscLogEventRegister("SStepCGFuseSetUp", events.classid, &events.fusedSetUp));
  PetscCall(PetscLogEventRegister("SStepCGFormSetUp", events.classid, &events.preconditionerSetUp));
  PetscCall(PetscLogEventRegister("SStepCGSweeps", events.classid, &events.sweeps));
  PetscCall(PetscLogEventRegister("SStepCGCycle", events.classid, &events.cycle));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscBool cited = PETSC_FALSE;

PetscErrorCode forgetRegistration()
{
  events = {};
  cited  = PETSC_FALSE;
  return PETSC_SUCCESS;
}

// -dll_append registers the type before PETSc's logging is up, so the events wait for the first object.
PetscErrorCode create(KSP ksp)
{
  static const char citation[] =
      "@unpublished{dambra-sstep-pcg,\n"
      "  title  = {Scalable $s$-step Preconditioned Conjugate Gradient with {Chebyshev} Basis and {Gauss-Seidel} {Gram} Solve},\n"
      "  author = {Pasqua D'Ambra and Massimo Bernaschi and Mauro Giovanni Carrozzo and Stephen Thomas},\n"
      "  note   = {Manuscript}\n"
      "}\n";

  PetscFunctionBegin;
  if (!events.classid) {
    PetscCall(registerEvents());
    PetscCall(PetscRegisterFinalize(forgetRegistration));
  }
  PetscCall(PetscCitationsRegister(citation, &cited));
  PetscCall(KSPCreate_SStepCG(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// For a type that the server's other ranks do not know. They are by now in calls that this rank would never match, even in
// PetscFinalize(), so returning an error would hang the job.
PetscErrorCode createOnFirstRank(KSP ksp)
{
  PetscMPIInt ranks;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(PetscObjectComm(object(ksp)), &ranks));
  if (ranks > 1) {
    PetscCall(PetscPushErrorHandler(PetscTraceBackErrorHandler, nullptr)); // petsc4py's would keep the message for an exception
    SETERRABORT(PETSC_COMM_SELF, PETSC_ERR_ORDER,
                "With -mpi_linear_solver_server only the first rank runs the program, so only it has registered KSPSSTEPCG. "
                "Add -dll_append /path/to/libsstepcg.so, which registers it on every rank");
  }
  PetscCall(create(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// PETSc's linear solver server keeps all ranks but the first inside PetscInitialize(). They know only the types that were registered there.
PetscErrorCode registerType()
{
  PetscErrorCode (*present)(KSP) = nullptr;
  PetscBool server               = PETSC_FALSE;

  PetscFunctionBegin;
  if (PetscInitializeCalled) PetscCall(PetscOptionsHasName(nullptr, nullptr, "-mpi_linear_solver_server", &server));
  if (server) PetscCall(PetscFunctionListFind(KSPList, KSPSSTEPCG, &present));
  if (!present) PetscCall(KSPRegister(KSPSSTEPCG, server ? createOnFirstRank : create));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace
} // namespace sstepcg

// What PETSc calls for -dll_append libsstepcg.so
SSTEPCG_EXTERN PetscErrorCode PetscDLLibraryRegister_sstepcg(void)
{
  // The caller's PETSc is hidden from this library, as in Python, and the one that it sees never started.
  if (PETSC_COMM_WORLD == MPI_COMM_NULL) {
    Dl_info caller{};
    (void)dladdr(__builtin_return_address(0), &caller);
    (void)std::fprintf(stderr, "libsstepcg was built for %s, but was loaded by %s. Build it again with this program's PETSC_DIR\n",
                       sstepcg::builtFor().data(), caller.dli_fname ? caller.dli_fname : "another PETSc");
    return PETSC_ERR_LIB;
  }

  PetscFunctionBegin;
  PetscCall(sstepcg::checkConfiguration());
  PetscCall(sstepcg::registerType());
  PetscCall(sstepcg::registerReplacement());
  PetscCall(sstepcg::Summary::printAtFinalize());
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*@C
  KSPSStepCGRegister - Adds `KSPSSTEPCG` to the types of `KSP`, in a program that links libsstepcg

  Not Collective

  Level: beginner

  Notes:
  Call it after `PetscInitialize()`; calling it again does no harm. The option `-dll_append path/libsstepcg.so`
  does the same for a program that was not linked with the library.

  With `-mpi_linear_solver_server` only the first rank makes this call, so a solve on several ranks needs that option too.

.seealso: `KSPSSTEPCG`, `KSPRegister()`
@*/
PetscErrorCode KSPSStepCGRegister(void)
{
  if (!PetscInitializeCalled) { // PETSc's error handlers need MPI
    (void)std::fputs("KSPSStepCGRegister() must be called after PetscInitialize()\n", stderr);
    return PETSC_ERR_ORDER;
  }
  return PetscDLLibraryRegister_sstepcg();
}
