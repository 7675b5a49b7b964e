// The fast form of a MatAIJCUSPARSE. A rank's own block of it takes the first of these layouts that applies, saves traffic and has room:
// a copy of its upper diagonals, a copy of all its diagonals, PETSc's own values with 16-bit columns, and PETSc's own arrays as they are.
// All of them are made on the device. The block of the other ranks' columns is read from PETSc's arrays.
#pragma once

#include "launcher.hpp"
#include "petsc/system.hpp"

namespace sstepcg {

// A device::Pass on PETSc's vectors. With no input it has no product.
struct VectorPass {
  struct Term {
    Real factor;
    Vec  vector;
  };

  Vec  in, out;
  Real scale = 1;
  Vec  b = nullptr, inverse = nullptr;
  Term terms[device::Pass<Native>::kTerms] = {{0, nullptr}, {0, nullptr}, {0, nullptr}};
};

class DeviceMatrix {
public:
  static bool serves(Mat A);

  // The first changes on all ranks together. The second may change on some alone, as MatEliminateZeros() tells only the blocks.
  static std::uint64_t patternOf(Mat A);
  static std::uint64_t blockPatternsOf(Mat A);

  // Collective, once. It takes the little memory that no layout can do without, and clears `fits` if that is lacking. Nothing else may
  // be called unless it fits on all ranks. `model` is laid out as A's columns.
  PetscErrorCode analyse(Mat A, Vec model, Allowance &allowance, bool *fits);

  // Follows the values of that matrix, which must keep its pattern, and live as long as it is used here. The first call settles the layout,
  // and a later one moves on to the next if the matrix is no longer Hermitian.
  PetscErrorCode fill(Allowance &allowance);

  // After each fill() and each change of that array, which passes will use as their inverse. If it is that of the main diagonal, as Jacobi's
  // usually is, they divide by the diagonal and need not read it.
  PetscErrorCode recognise(const Native *inverse);

  // Collective. out = A in, and the recurrence if it has a `next`. Its inv(M) must be diagonal.
  PetscErrorCode multiply(Vec in, Vec out, const device::Recurrence<Native> &step);

  // Collective
  PetscErrorCode run(Launcher &launcher, const VectorPass &pass);

  // This rank's own block. The arrays are valid until PETSc next changes the matrix.
  PetscErrorCode ownBlock(device::Matrix<Native> *block) const;

  // Whether the matrix still has the pattern that was analysed. A callback may change it within a solve, and PETSc's arrays with it.
  bool current() const;

  // Whether the lanes of its longest row would keep the rest of the device waiting
  bool uneven() const;

  const char *layoutName() const;
  std::size_t bytes() const;
  Index       entries() const { return own_.entries + halo_.entries; }

private:
  // Of a block: its rows, which in the halo's are only those that have entries; its entries; and the most of them in a row
  struct Sizes {
    Index rows = 0, entries = 0, longest = 0;

    std::uint8_t laneBits() const { return device::laneBitsFor(rows, entries); }
    Index        turns() const;
  };

  // Where kernels leave their findings
  struct Notes {
    device::Survey survey; // whose offsets are then sorted
    std::int32_t   answer;
  };

  PetscErrorCode openBlock(bool halo, device::Matrix<Native> *block) const;
  PetscErrorCode listBoundary(const Csr &halo, Allowance &allowance, bool *fits);
  PetscErrorCode findDiagonals();
  PetscErrorCode fillDiagonals(Allowance &allowance, bool *done);
  PetscErrorCode shortenColumns(Allowance &allowance);
  int            storedDiagonals() const { return layout_ == device::Layout::kUpperDiagonals ? diagonals_ / 2 + 1 : diagonals_; }

  PetscErrorCode beginExchange(Launcher &launcher, Vec in);
  PetscErrorCode finish(Launcher &launcher, Vec in, device::Pass<Native> pass);

  Mat            A_            = nullptr;
  std::uint64_t  patternState_ = 0;
  Sizes          own_, halo_;
  device::Layout layout_            = device::Layout::kRows;
  int            diagonals_         = 0;
  bool           shortened_         = false;
  const Native  *inverseOfDiagonal_ = nullptr;

  DeviceArray<Notes>         notes_;
  DeviceArray<Native>        values_;
  DeviceArray<std::int32_t>  bases_;
  DeviceArray<std::uint16_t> near_;

  // The rows that read ghosts, and where their entries start
  DeviceArray<std::int32_t>            boundary_;
  DeviceArray<CusparseIndex>           boundaryStart_;
  Owned<VecScatter, VecScatterDestroy> scatter_;
  OwnedVec                             ghosts_;
};

} // namespace sstepcg
