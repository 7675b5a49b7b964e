#include "totals.hpp"

#include "control/constants.hpp"

#include <cmath>
#include <cstdio>

namespace sstepcg {
namespace {

// Advice is given only if it would save this share of the time.
constexpr double kWorthAdvice = 0.05;

std::string number(double value)
{
  char text[32];
  (void)std::snprintf(text, sizeof text, value < 1e3 ? "%.3g" : "%.0f", value);
  return text;
}

std::string counted(std::int64_t count, const char *noun)
{
  return std::to_string(count) + " " + noun + (count == 1 ? "" : "s");
}

std::int64_t sum(const Tally &tally)
{
  std::int64_t total = 0;
  for (const auto &entry : tally) total += entry.second;
  return total;
}

std::string describeSolves(const Totals &totals)
{
  std::string text = "  " + counted(totals.solves, "solve") + " (" + std::to_string(sum(totals.failures)) + " failed), ";
  text += counted(totals.steps, "step") + ", " + counted(totals.reductions, "reduction");
  text += totals.ksps > 1 ? ", by " + counted(totals.ksps, "KSP") + "\n" : "\n";
  for (const auto &[reason, solves] : totals.failures) text += "    " + counted(solves, "solve") + " failed with " + reason + "\n";
  for (const auto &[steps, solves] : totals.fixedCounts)
    text += "    " + counted(solves, "solve") + " ran a fixed count of steps, -ksp_max_it " + steps + "\n";
  for (const auto &[cause, solves] : totals.shortenings)
    text += "    " + counted(solves, "solve") + " had shorter blocks or plain steps, as " + cause + "\n";
  return text;
}

std::string describeTimes(const Totals &totals)
{
  const Times &times = totals.times;
  std::string  text  = "  " + number(times.inSolver()) + " s in the solver";
  const auto   item  = [&](Times::Account account, const char *what) {
    if (times.seconds[account] > 0) text += "    " + number(times.seconds[account]) + " s of that in " + what + "\n";
  };

  if (!totals.itemised) return text + ", with any PCSetUp that PETSc left to a solve; without PETSc's log it cannot be broken down\n";
  text += ", without PCSetUp\n";
  item(Times::kNativeSetUp, "sstepcg's own set-up");
  if (!totals.onDevice) {
    if (totals.parallel) item(Times::kReductions, "its reductions, with the wait for other ranks");
    item(Times::kProducts, "PETSc's matrix products, which this solver does not speed up");
    item(Times::kApplications, "PETSc's preconditioner or parts of it, which this solver does not speed up");
  }
  if (!times.setUps) return text + "  PCSetUp was not timed, as it ran before the summary began or for another KSP\n";
  return text + "  " + number(times.seconds[Times::kPCSetUp]) + " s in PCSetUp, for " + counted(times.setUps, "set-up") + ", as with cg\n";
}

std::string describeOperator(const char *name, const Tally &tally)
{
  std::string text;
  for (const auto &[reason, solves] : tally) {
    text += std::string("  the ") + name + (reason.empty() ? " was native" : " was PETSc's");
    if (tally.size() > 1) text += " in " + counted(solves, "solve");
    text += reason.empty() ? "\n" : ", as " + reason + "\n";
  }
  return text;
}

// The ranks do not compare what they saw, so this one can speak only for its own rows.
std::string advise(const Totals &totals)
{
  const double whole = totals.times.inSolver() + totals.times.seconds[Times::kPCSetUp];
  if (!totals.repeatedSetUps || totals.repeatedSeconds < kWorthAdvice * whole) return "";
  return "  advice: " + number(totals.repeatedSeconds) + " s went to " + counted(totals.repeatedSetUps, "set-up") +
         " of the preconditioner for an unchanged matrix" + (totals.parallel ? ", judged by the first rank's rows" : "") + ".\n    " +
         (totals.ksps > 1 ? "Keep one KSP and one matrix from solve to solve, and assemble the matrix only when it changes.\n"
                          : "Assemble the matrix only when it changes, or call KSPSetReusePreconditioner() while it does not.\n");
}

// Among the ranks of one node, most of the time in reductions is a wait for the slowest rank, which no s shortens. Wider blocks help only
// solves that are long, and whose blocks were not cut short.
std::string adviseOnS(const Totals &totals)
{
  constexpr double kShareOnOneNode = 0.3, kLongSolve = 20;
  const double     share = totals.times.seconds[Times::kReductions] / totals.times.inSolver(), steps = static_cast<double>(totals.steps);

  if (!totals.s || !totals.itemised || totals.onDevice || steps < kLongSolve * static_cast<double>(totals.solves)) return "";
  if (totals.oneNode && share < kWorthAdvice && 2 * totals.leanable > totals.steps)
    return "  advice: reductions cost little on one node, so -ksp_sstepcg_s 1, with less vector work, is likely to be faster.\n";
  if (totals.s > kUsualWidth || !totals.parallel || 2 * sum(totals.shortenings) > totals.solves ||
      share < (totals.oneNode ? kShareOnOneNode : 2 * kWorthAdvice))
    return "";
  return "  advice: reductions took " + number(std::round(100 * share)) + "% of the solver's time, and -ksp_sstepcg_s " +
         std::to_string(totals.s < kUsualWidth ? kUsualWidth : 2 * kUsualWidth) + " would make fewer.\n";
}

} // namespace

std::string Totals::describe() const
{
  std::string text = describeSolves(*this) + describeTimes(*this);
  text += describeOperator("matrix", matrix) + describeOperator("preconditioner", preconditioner);
  if (nativeBytes)
    text += "  the native operators held " + number(static_cast<double>(nativeBytes) / (1 << 20)) + " MB on the first rank\n";
  return text + advise(*this) + adviseOnS(*this);
}

} // namespace sstepcg
