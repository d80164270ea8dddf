// Finishes one component of the graphical lasso in double precision, with a proof.
//
// It is swept until the duality gap is small. The gap's two Cholesky factorizations also show that
// the result is positive definite.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <stdexcept>
#include <vector>

#include "netfield/core/blas.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/glasso/factor.hpp"
#include "netfield/glasso/sweep.hpp"

namespace netfield {

struct GlassoSettings {
  double tolerance = 1e-12;  // on the duality gap per variable
  int max_sweeps = 1000;
  Index largest_all_double = 60;  // a problem past this size starts in single precision
  Index largest_lapack_call = std::numeric_limits<Index>::max();  // see BlockFactor
};

namespace detail {

class CertifiedAscent : public DualAscent<double> {
 public:
  // What `finish` found, besides the diagonal.
  std::vector<Entry> edges;
  double gap = 0.0, log_det = 0.0;
  int sweeps = 0;  // the caller sets those spent already

  CertifiedAscent(Index size, GlassoSettings settings, const Blas& blas, const Poll& poll)
      : DualAscent(size, poll), settings_(settings), blas_(blas), poll_(poll), scratch_(size) {}

  // The gap to reach. Rounding blurs the gap in proportion to the trace of P.
  double goal() const {
    double trace = 0.0;
    for (Index i = begin; i < end; ++i) trace += diagonal[i] * dual[i][i];
    return settings_.tolerance * count() + 4e-15 * trace;
  }

  // The gap costs as much as several sweeps, so it is predicted from a sweep's change.
  double predicted_gap(double change) const { return change * gap_per_change_; }

  // Goes on from the present W, which is close, but need not be positive definite. Returns false
  // if it had to start afresh. `is_free` says whether the box leaves W any freedom.
  bool finish(bool is_free) {
    gap = 0.0;
    if (count() == 1) {
      edges.clear();
      diagonal[begin] = 1.0 / dual[begin][begin];
      log_det = std::log(diagonal[begin]);
    } else if (!is_free) {
      invert_dual();
    } else if (!ascend(false)) {
      start_safely();
      if (!ascend(true)) damp_until_definite();
      return false;
    }
    return true;
  }

 private:
  // Sweeps until the gap is small, or until 20 sweeps bring no smaller change, which is rounding.
  // `exact` solves each column's lasso to rounding error. Returns false if no positive definite
  // pair came of it.
  bool ascend(bool exact) {
    double checked_at = std::numeric_limits<double>::infinity(), least = checked_at;
    for (int stalled = 0;;) {
      ++sweeps;
      const double change = sweep(exact ? 0.0 : std::max(settings_.tolerance, 1e-100));
      if (!std::isfinite(change)) return false;
      stalled = change < least ? 0 : stalled + 1;
      least = std::min(least, change);
      const bool is_spent = sweeps >= settings_.max_sweeps;
      const bool last = is_spent || stalled > 20 || change == 0.0;
      if (last || (predicted_gap(change) <= goal() && change < checked_at / 2)) {
        gap = duality_gap();
        checked_at = change;
        if (gap > 0.0 && change > 0.0) gap_per_change_ = std::clamp(gap / change, 1e-3, 10.0);
        if (gap <= goal()) return true;
        if (std::isnan(gap) && (last || !exact)) return false;
        if (last) return exact || is_spent;
      }
    }
  }

  // Finds a positive definite W in the box. Mixing S with any positive definite matrix gives one,
  // unless some pair has no penalty; then the box is widened, and narrowed again by stages.
  void start_safely() {
    for (Index i = begin; i < end; ++i) {
      std::fill(dual[i] + begin, dual[i] + end, 0.0);
      regressions[i].clear();
      dual[i][i] = dual_diagonal(i);
    }
    for (double wider = 0.25; wider > 1e-10; wider /= 4) {
      slack = 0.0;
      mix_into_box(scratch_, 1e-12);
      if (is_clearly_definite()) return mix_into_box(dual, 1e-12);
      slack = wider;
      mix_into_box(dual, 0.0);
      if (!std::isfinite(sweep(0.0) + sweep(0.0) + sweep(0.0))) break;
    }
    throw std::domain_error("no positive definite solution exists");
  }

  // Moves W toward S until it is in the box; or clips it, if that would keep under `least` of W.
  void mix_into_box(SquareMatrix<double>& out, double least) {
    double share = 1.0;
    for (Index i = begin; i < end; ++i) {
      for (Index j = begin; j < i; ++j) {
        share = std::min(share, bound(i, j) / std::abs(dual[i][j] - sample[i][j]));
      }
    }
    if (share < least) share = 1.0;
    for (Index i = begin; i < end; ++i) {
      if (i % 64 == 63) poll_();
      for (Index j = begin; j < end; ++j) {
        out[i][j] = clip(std::lerp(sample[i][j], dual[i][j], share), sample[i][j], bound(i, j));
      }
      out[i][i] = dual_diagonal(i);
    }
  }

  // Whether the scratch matrix is positive definite by more than rounding could account for.
  bool is_clearly_definite() {
    for (Index i = begin; i < end; ++i) scratch_[i][i] *= 1.0 - 1e-13;
    return !std::isnan(factorize());
  }

  BlockFactor factor() {
    return {scratch_, begin, end, settings_.largest_lapack_call, blas_, poll_};
  }

  // Factorizes the scratch matrix from its upper triangle. Returns the log determinant, or NaN if
  // the matrix is not positive definite.
  double factorize() {
    if (!factor().factorize()) return failed;
    double total = 0.0;
    for (Index i = begin; i < end; ++i) total += 2.0 * std::log(scratch_[i][i]);
    return total;
  }

  void copy_dual() {
    for (Index i = begin; i < end; ++i) std::copy(dual[i] + i, dual[i] + end, scratch_[i] + i);
  }

  // Finds P, with its edges times `damping`, and returns its gap, or NaN.
  double duality_gap(double damping = 1.0) {
    copy_dual();
    const double dual_log_det = factorize();
    edges = entries();
    for (Index i = begin; i < end; ++i) {
      std::fill(scratch_[i] + i, scratch_[i] + end, 0.0);
      scratch_[i][i] = diagonal[i];
    }
    for (auto& [i, j, value] : edges) scratch_[i][j] = value *= damping;
    if (damping == 0.0) edges.clear();
    log_det = factorize();
    return linear_terms() - log_det - dual_log_det - count();
  }

  // trace(S P) plus the penalty. Each column is summed apart, which keeps the rounding small.
  double linear_terms() const {
    double total = 0.0;
    auto edge = edges.begin();
    for (Index j = begin; j < end; ++j) {
      double column = 0.0;
      for (; edge != edges.end() && edge->column == j; ++edge) {
        column += sample[j][edge->row] * edge->value + bound(j, edge->row) * std::abs(edge->value);
      }
      total += 2.0 * column + diagonal[j] * dual[j][j];
    }
    return total;
  }

  // The last resort when the sweeps give no positive definite P: damps its edges until it is.
  void damp_until_definite() {
    for (double cut = 0x1p-48; cut <= 1.0; cut *= 8) {
      gap = duality_gap(1.0 - cut);
      if (!std::isnan(log_det)) break;
    }
    if (std::isnan(log_det)) throw std::domain_error("no positive definite solution exists");
    if (std::isnan(gap)) gap = std::numeric_limits<double>::infinity();
  }

  // P = W^-1, the answer when nothing is penalized.
  void invert_dual() {
    copy_dual();
    if (!is_clearly_definite()) throw std::domain_error("no positive definite solution exists");
    copy_dual();
    log_det = -factorize();
    factor().invert();
    edges.clear();
    for (Index j = begin; j < end; ++j) {
      if (j % 64 == 63) poll_();
      diagonal[j] = scratch_[j][j];
      for (Index i = begin; i < j; ++i) {
        if (scratch_[i][j] != 0.0) edges.push_back({i, j, scratch_[i][j]});
      }
    }
    gap = linear_terms() - count();
  }

  const GlassoSettings settings_;
  const Blas& blas_;
  const Poll& poll_;
  SquareMatrix<double> scratch_;
  double gap_per_change_ = 0.1;
};

}  // namespace detail
}  // namespace netfield
