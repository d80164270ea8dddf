// The logistic loss of several targets that share one matrix of features.
//
// All the stacked rows of one visit are built from the same few numbers, so a network model needs
// no stacked matrix: the predictor of target j in row v is sum_f features[v, f] coef[index[f, j]].
// Symmetry, direction and left-out pairs are all just patterns of `index`. With one target this is
// ordinary dense logistic regression.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>
#include <vector>

#include "netfield/binomial.hpp"
#include "netfield/blas.hpp"
#include "netfield/poll.hpp"

namespace netfield {

// Views of row-major arrays, which must outlive the loss.
struct TargetData {
  Index rows;
  int n_features, n_targets;
  Index n_parameters;
  const double* features;     // rows x n_features
  const std::int32_t* index;  // n_features x n_targets: a parameter, or -1 for none
  const double* successes;    // rows x n_targets
  const double* trials;       // rows x n_targets
};

class TargetLoss {
 public:
  TargetLoss(const TargetData& data, const Blas& blas)
      : data_(data),
        blas_(blas),
        table_(static_cast<Index>(data.n_features) * data.n_targets),
        sums_(table_.size()),
        eta_(tile * data.n_targets),
        curvature_(data.rows * data.n_targets) {}

  Index size() const { return data_.n_parameters; }

  // Returns the summed loss, and writes its gradient unless that is null.
  double evaluate(const double* coef, double* gradient) {
    spread(coef);
    std::ranges::fill(sums_, 0.0);
    double loss = 0.0;
    for (Index first = 0; first < data_.rows; first += tile) {
      loss += add_rows(first, std::min(tile, data_.rows - first), gradient != nullptr);
    }
    if (gradient) collect(gradient);
    return loss;
  }

  // Writes the gradient of each group of rows, [starts[g], starts[g + 1]), as a row of `out`.
  void group_gradients(const double* coef, std::span<const std::int64_t> starts, double* out) {
    spread(coef);
    for (std::size_t g = 0; g + 1 < starts.size(); ++g) {
      std::ranges::fill(sums_, 0.0);
      for (Index first = starts[g]; first < starts[g + 1]; first += tile) {
        add_rows(first, std::min<Index>(tile, starts[g + 1] - first), true);
      }
      collect(out + g * size());
    }
  }

  // Adds the Hessian at the last evaluated point to the m x m matrix `out`. Parameter p goes to
  // row and column position[p], or nowhere if that is negative.
  void add_hessian(const int* position, Index m, double* out, const Poll& poll) {
    for (int target = 0; target < data_.n_targets; ++target) {
      std::vector<int> used, place;
      for (int f = 0; f < data_.n_features; ++f) {
        const int parameter = data_.index[static_cast<Index>(f) * data_.n_targets + target];
        if (parameter < 0 || position[parameter] < 0) continue;
        used.push_back(f);
        place.push_back(position[parameter]);
      }
      if (used.empty()) continue;
      const std::vector<double> block = weighted_gram(target, used, poll);
      for (std::size_t a = 0; a < used.size(); ++a) {
        for (std::size_t b = 0; b < used.size(); ++b) {
          out[place[a] * m + place[b]] += block[std::min(a, b) * used.size() + std::max(a, b)];
        }
      }
    }
  }

 private:
  static constexpr Index tile = 128;  // rows at a time, so that they stay in cache

  void spread(const double* coef) {
    for (std::size_t i = 0; i < table_.size(); ++i) {
      table_[i] = data_.index[i] < 0 ? 0.0 : coef[data_.index[i]];
    }
  }

  void collect(double* gradient) const {
    std::fill_n(gradient, size(), 0.0);
    for (std::size_t i = 0; i < sums_.size(); ++i) {
      if (data_.index[i] >= 0) gradient[data_.index[i]] += sums_[i];
    }
  }

  // Returns the loss of some rows, and adds features' * residuals to `sums_`.
  double add_rows(Index first, Index count, bool with_gradient) {
    int rows = static_cast<int>(count), width = data_.n_features, targets = data_.n_targets;
    double* features = const_cast<double*>(data_.features) + first * width;
    double *eta = eta_.data(), *table = table_.data(), *sums = sums_.data(), one = 1.0, zero = 0.0;
    char plain = 'N', transposed = 'T';
    if (targets == 1) {
      blas_.dgemv(&transposed, &width, &rows, &one, features, &width, table, &targets, &zero, eta,
                  &targets);
    } else {
      blas_.dgemm(&plain, &plain, &targets, &rows, &width, &one, table, &targets, features, &width,
                  &zero, eta, &targets);
    }
    const Index cell = first * targets;
    const double loss = binomial_terms(count * targets, data_.successes + cell, data_.trials + cell,
                                       eta, curvature_.data() + cell);
    if (!with_gradient) return loss;
    if (targets == 1) {
      blas_.dgemv(&plain, &width, &rows, &one, features, &width, eta, &targets, &one, sums,
                  &targets);
    } else {
      blas_.dgemm(&plain, &transposed, &targets, &width, &rows, &one, eta, &targets, features,
                  &width, &one, sums, &targets);
    }
    return loss;
  }

  // One triangle of U' W U, over the rows in which the target is at risk.
  std::vector<double> weighted_gram(int target, const std::vector<int>& used,
                                    const Poll& poll) const {
    int width = static_cast<int>(used.size());
    std::vector<double> gram(used.size() * used.size()), scaled(used.size() * tile);
    char lower = 'L', plain = 'N';
    double one = 1.0;
    Index at_risk[tile];
    for (Index next = 0; next < data_.rows;) {
      poll();
      int count = 0;
      for (; next < data_.rows && count < tile; ++next) {
        at_risk[count] = next;
        count += curvature_[next * data_.n_targets + target] > 0.0;
      }
      vectorized([&, columns = used.data(), out = scaled.data(), width] {
        for (Index i = 0; i < count; ++i) {
          const double root = std::sqrt(curvature_[at_risk[i] * data_.n_targets + target]);
          const double* row = data_.features + at_risk[i] * data_.n_features;
#pragma omp simd
          for (int a = 0; a < width; ++a) out[i * width + a] = root * row[columns[a]];
        }
      });
      blas_.dsyrk(&lower, &plain, &width, &count, &one, scaled.data(), &width, &one, gram.data(),
                  &width);
    }
    return gram;
  }

  TargetData data_;
  const Blas& blas_;
  std::vector<double> table_, sums_;  // coefficients and gradient, laid out like `index`
  std::vector<double> eta_, curvature_;
};

}  // namespace netfield
