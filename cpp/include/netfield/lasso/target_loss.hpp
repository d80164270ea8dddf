// The logistic loss of several targets that share one matrix of features.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <optional>
#include <span>
#include <vector>

#include "netfield/core/blas.hpp"
#include "netfield/lasso/binomial.hpp"
#include "netfield/lasso/change_squares.hpp"
#include "netfield/lasso/coded_rows.hpp"
#include "netfield/lasso/target_data.hpp"
#include "netfield/lasso/weighted_gram.hpp"

namespace netfield {

class TargetLoss {
 public:
  TargetLoss(const TargetData& data, const Blas& blas, Poll poll = never_stop)
      : data_(data),
        blas_(blas),
        poll_(std::move(poll)),
        stride_(data.n_targets == 1 ? 1 : padded(data.n_targets)),
        table_(padded(data.n_features * stride_)),
        sums_(table_.size()),
        eta_(tile * stride_),
        terms_(eta_.size()) {
    list_cells();
  }

  Index size() const { return data_.n_parameters; }

  // Returns the summed loss, and adds its gradient unless that is null.
  double accumulate(const double* coef, double* gradient) {
    // Either form of the features takes a few passes to repay the search for it.
    if (++passes_ == 2) find_changes();
    if (passes_ == 4 && data_.n_targets == 1) coded_ = CodedRows::of(rows_of(0, data_.rows));
    spread(coef);
    return add_range(0, data_.rows, gradient);
  }

  double evaluate(const double* coef, double* gradient) {
    std::fill_n(gradient, size(), 0.0);
    return accumulate(coef, gradient);
  }

  // Writes the gradient of each group of rows, [starts[g], starts[g + 1]), as a row of `out`.
  void group_gradients(const double* coef, std::span<const std::int64_t> starts, double* out) {
    changes_.reset();  // their tiles are not the groups
    spread(coef);
    for (std::size_t g = 0; g + 1 < starts.size(); ++g) {
      std::fill_n(out + g * size(), size(), 0.0);
      add_range(starts[g], starts[g + 1], out + g * size());
    }
  }

  // The sum of the cells' second derivatives, at the last evaluated point.
  double total_curvature() const { return total_curvature_; }

  // Adds the Hessian's diagonal at the last evaluated point, and returns true, if that costs less
  // than a pass. It is exact to the rounding of the targets' total curvatures only.
  bool add_diagonal(double* out) {
    if (!changes_) return false;
    if (!squares_) squares_ = changes_->squared();
    std::ranges::fill(sums_, 0.0);
    for (Index first = 0; first < data_.rows; first += tile) {
      const Index count = std::min(tile, data_.rows - first);
      poll_();
      scatter(first, count, curvature_.data() + first_cell_[first]);
      squares_->add_transposed_product(first, count, eta_.data(), stride_, sums_.data());
    }
    each_parameter([&](Index i, int p) { out[p] += sums_[i]; });
    return true;
  }

  // Calls use(places, entry) for each target: its part of the Hessian at the last evaluated point
  // has entry(a, b) in the cell (places[a], places[b]). Parameter p has the place position[p], and
  // is left out if that is negative.
  template <class Use>
  void hessian_blocks(const int* position, Use use, const Poll& poll) {
    const auto place = [&](Index feature, Index target) {
      const int parameter = data_.index[feature * data_.n_targets + target];
      return parameter < 0 ? -1 : position[parameter];
    };
    std::vector<std::vector<int>> used(data_.n_targets);
    double n_used = 0.0;
    for (int f = 0; f < data_.n_features; ++f) {
      for (Index target = 0; target < data_.n_targets; ++target) {
        if (place(f, target) >= 0) used[target].push_back(f);
        n_used += place(f, target) >= 0;
      }
    }
    find_changes();
    const bool by_changes = changes_ && ChangeSquares::pays(*changes_, stride_, std::ssize(cell_),
                                                            n_used / data_.n_targets);
    // Targets share a pass over the rows, as many at a time as have room for their matrices.
    for (Index first = 0, last = 0; first < data_.n_targets; first = last) {
      std::vector<WeightedGram> grams;
      for (Index cells = 0; last < data_.n_targets && (by_changes || cells < gram_cells); ++last) {
        cells += std::ssize(used[last]) * std::ssize(used[last]);
        grams.emplace_back(std::move(used[last]));
      }
      by_changes ? add_changes(grams, poll) : add_rows(grams, first, poll);
      for (Index target = first; target < last; ++target) {
        poll();
        const WeightedGram& gram = grams[target - first];
        std::vector<int> places = gram.columns();
        for (int& each : places) each = place(each, target);
        use(places, gram);
      }
    }
  }

 private:
  static constexpr Index tile = 128;  // rows at a time, so that they stay in cache
  static constexpr Index gram_cells = 1 << 20;

  // A place among all rows' targets. It may wrap around: only distances within a tile are used.
  using Cell = std::uint32_t;
  Cell start_of(Index row) const { return static_cast<Cell>(row * stride_); }

  RowMajor rows_of(Index first, Index count) const {
    return {count, data_.n_features, data_.features + first * data_.n_features};
  }

  void find_changes() {
    if (!changes_ && data_.n_targets > 1) changes_ = RowChanges::of(rows_of(0, data_.rows), tile);
  }

  void add_rows(std::span<WeightedGram> grams, Index first_target, const Poll& poll) const {
    LineVector<double> roots(tile * stride_), scratch;
    for (Index first = 0; first < data_.rows; first += tile) {
      const Index count = std::min(tile, data_.rows - first);
      std::ranges::fill(roots, 0.0);
      for (Index k = first_cell_[first]; k < first_cell_[first + count]; ++k) {
        roots[cell_[k] - start_of(first)] = std::sqrt(curvature_[k]);
      }
      for (Index k = 0; k < std::ssize(grams); ++k) {
        grams[k].add(rows_of(first, count), &roots[first_target + k], stride_, scratch, poll);
      }
    }
  }

  void add_changes(std::span<WeightedGram> grams, const Poll& poll) const {
    std::vector<double> weights(data_.rows * stride_), totals(stride_);
    for (Index row = 0; row < data_.rows; ++row) {
      for (Index k = first_cell_[row]; k < first_cell_[row + 1]; ++k) {
        weights[row * stride_ + (cell_[k] - start_of(row))] = curvature_[k];
      }
      for (Index k = 0; k < stride_; ++k) totals[k] += weights[row * stride_ + k];
    }
    std::vector<Index> done(grams.size());  // of each target's columns
    const auto add = [&](Index f, const double* half_row) {
      for (Index target = 0; target < std::ssize(grams); ++target) {
        const std::vector<int>& columns = grams[target].columns();
        const Index a = done[target];
        if (a == std::ssize(columns) || columns[a] != f) continue;
        for (Index b = 0; b < std::ssize(columns); ++b) {
          grams[target].add_pair(a, b, half_row[columns[b] * stride_ + target]);
        }
        // Changes cancel only to rounding, which must not leave a negative curvature. Features
        // that change this seldom are states or standardized, so their squares are near 1.
        grams[target].add_pair(a, a, 1e-14 * totals[target]);
        ++done[target];
      }
    };
    ChangeSquares(*changes_, stride_, blas_, poll).each_half_row(std::move(weights), add);
  }

  // Only the cells with trials are worked on. About half of a network's are no longer at risk.
  void list_cells() {
    const Index targets = data_.n_targets;
    const Index live = std::count_if(data_.trials, data_.trials + data_.rows * targets,
                                     [](double trials) { return trials != 0.0; });
    first_cell_.resize(data_.rows + 1);
    cell_.resize(live + 1);
    for (auto* each : {&successes_, &trials_}) each->resize(live + 1);
    if (data_.offset) offset_.resize(live + 1);
    for (Index row = 0, k = 0; row < data_.rows; first_cell_[++row] = k) {
      for (Index target = 0, i = row * targets; target < targets; ++target, ++i) {
        cell_[k] = start_of(row) + static_cast<Cell>(target);
        successes_[k] = data_.successes[i];
        trials_[k] = data_.trials[i];
        if (data_.offset) offset_[k] = data_.offset[i];
        k += data_.trials[i] != 0.0;
      }
    }
    cell_.pop_back();
    curvature_.resize(live);
  }

  // Calls use(place in a table, parameter).
  template <class Use>
  void each_parameter(Use use) const {
    // A single target's table has no padding, so it counts as one long row.
    const Index rows = stride_ == 1 ? 1 : data_.n_features;
    const Index length = stride_ == 1 ? data_.n_features : data_.n_targets;
    for (Index row = 0; row < rows; ++row) {
      const std::int32_t* parameter = data_.index + row * length;
      for (Index k = 0; k < length; ++k) {
        if (parameter[k] >= 0) use(row * stride_ + k, parameter[k]);
      }
    }
  }

  void spread(const double* coef) {
    each_parameter([&](Index i, int p) { table_[i] = coef[p]; });
    nonzero_.clear();
    for (int f = 0; data_.n_targets == 1 && f < data_.n_features; ++f) {
      if (table_[f] != 0.0) nonzero_.push_back(f);
    }
  }

  double add_range(Index begin, Index end, double* gradient) {
    std::ranges::fill(sums_, 0.0);
    if (coded_) coded_->begin(table_.data());
    double loss = total_curvature_ = 0.0;
    for (Index first = begin; first < end; first += tile) {
      const Index count = std::min(tile, end - first);
      poll_();
      predict(first, count);
      loss += compare(first, count, gradient != nullptr);
      if (gradient) add_residuals(first, count);
    }
    if (coded_) coded_->finish(sums_.data());
    if (gradient) each_parameter([&](Index i, int p) { gradient[p] += sums_[i]; });
    return loss;
  }

  // Writes the predictors of some rows to `eta_`.
  void predict(Index first, Index count) {
    const RowMajor rows = rows_of(first, count);
    if (changes_) {
      changes_->multiply(first, count, table_.data(), stride_, eta_.data());
    } else if (coded_) {
      coded_->multiply(first, count, eta_.data());
    } else if (data_.n_targets > 1) {
      multiply(blas_, rows, table_.data(), stride_, eta_.data());
    } else if (std::ssize(nonzero_) * row_padding < data_.n_features) {
      multiply(rows, nonzero_, table_.data(), eta_.data());
    } else {
      multiply(rows, table_.data(), eta_.data());
    }
  }

  // Returns the loss of those rows, and can turn `eta_` into its derivatives.
  double compare(Index first, Index count, bool with_derivatives) {
    const Index begin = first_cell_[first], n = first_cell_[first + count] - begin;
    const Cell *cell = cell_.data() + begin, origin = start_of(first);
    const bool whole = n == count * stride_;
    double *eta = eta_.data(), *terms = whole ? eta : terms_.data();
    if (!whole) {
#pragma GCC unroll 4
      for (Index k = 0; k < n; ++k) terms[k] = eta[cell[k] - origin];
    }
    for (Index k = 0; data_.offset && k < n; ++k) terms[k] += offset_[begin + k];
    const double loss = binomial_terms(n, &successes_[begin], &trials_[begin], terms,
                                       curvature_.data() + begin, &total_curvature_);
    if (!whole && with_derivatives) scatter(first, count, terms);
    return loss;
  }

  // Writes a number for each cell of those rows to its place in `eta_`, and 0 elsewhere.
  void scatter(Index first, Index count, const double* terms) {
    const Index begin = first_cell_[first], n = first_cell_[first + count] - begin;
    const Cell *cell = cell_.data() + begin, origin = start_of(first);
    double* eta = eta_.data();
    std::fill_n(eta, count * stride_, 0.0);
#pragma GCC unroll 4
    for (Index k = 0; k < n; ++k) eta[cell[k] - origin] = terms[k];
  }

  // Adds features' * derivatives to `sums_`.
  void add_residuals(Index first, Index count) {
    const RowMajor rows = rows_of(first, count);
    if (changes_) {
      changes_->add_transposed_product(first, count, eta_.data(), stride_, sums_.data());
    } else if (coded_) {
      coded_->add_transposed_product(first, count, eta_.data());
    } else if (data_.n_targets > 1) {
      add_transposed_product(blas_, rows, eta_.data(), stride_, sums_.data());
    } else {
      add_transposed_product(rows, eta_.data(), sums_.data());
    }
  }

  TargetData data_;
  const Blas& blas_;
  Poll poll_;                        // for the passes
  Index stride_;                     // between the rows of all that has a column for each target
  LineVector<double> table_, sums_;  // coefficients and gradient, laid out like `index`
  LineVector<double> eta_, terms_;   // of one tile: all its cells, and those with trials
  std::vector<int> nonzero_;         // the features that count, for a single target
  std::optional<RowChanges> changes_, squares_;
  std::optional<CodedRows> coded_;
  Index passes_ = 0;
  double total_curvature_ = 0.0;
  // The cells with trials: where each row's start, each one's place, and their data.
  std::vector<Index> first_cell_;
  std::vector<Cell> cell_;
  LineVector<double> successes_, trials_, offset_, curvature_;
};

}  // namespace netfield
