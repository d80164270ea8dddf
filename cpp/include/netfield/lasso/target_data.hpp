// Several logistic regressions that share one matrix of features.
//
// All the stacked rows of one visit are built from the same few numbers, so a network model needs
// no stacked matrix: the predictor of target j in row v is sum_f features[v, f] coef[index[f, j]].
// Symmetry, direction and left-out pairs are all just patterns of `index`. With one target this is
// ordinary dense logistic regression.
#pragma once

#include <cstdint>

#include "netfield/core/math.hpp"

namespace netfield {

// Views of row-major arrays, which must outlive their user.
struct TargetData {
  Index rows;
  int n_features, n_targets;
  Index n_parameters;
  const double* features;          // rows x n_features
  const std::int32_t* index;       // n_features x n_targets: a parameter, or -1 for none
  const double* successes;         // rows x n_targets
  const double* trials;            // rows x n_targets
  const double* offset = nullptr;  // rows x n_targets, added to the predictors; or none
};

}  // namespace netfield
