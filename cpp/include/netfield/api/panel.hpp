// The exact likelihood of a panel under the hidden Markov network, for up to 12 sites. Part of
// netfield/api.hpp.
#pragma once

#include <cstdint>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "netfield/exact/forward_backward.hpp"

namespace netfield::api {

// Subject i has the rows starts[i] to starts[i + 1], at least one, and each but the first ends a
// move. Neighboring subjects advance together, so it is fastest if they are sorted by their rows.
struct PanelData {
  Index subjects = 0, sites = 0;
  const std::int64_t* starts = nullptr;
  const std::int8_t* observed = nullptr;  // rows x sites: 0, 1, or negative where missing
  const double* exposure = nullptr;       // by row: the time that its move takes
  Index n_covariates = 0, n_first = 0;    // each counts a column of ones, which the caller brings
  const double* covariates = nullptr;     // rows x n_covariates, of the moves
  const double* first = nullptr;          // subjects x n_first, of the first states
  const std::uint8_t* died = nullptr;  // whether death ends a subject's last move; null: no deaths
};

struct PanelOptions {
  bool continuous = true;  // if not, each move is one step, and a site's log rates are log odds
  bool recovery = false;
  bool with_scores = false, with_smoothed = false;
  Poll poll = never_stop;
};

struct PanelLikelihood {
  std::vector<double> log_likelihood;  // by subject; minus infinity if its rates are too large
  std::vector<double> scores;          // subjects x coefficients: the gradients of those
  std::vector<double> smoothed;        // rows x 2^sites: the law given all records; bit j is site j
};

// The coefficients are these tables, end to end, whether or not the options use them all:
//   (n_covariates + sites) x sites   log rate of onset, from the covariates and each site at 1
//   (n_first + sites) x sites        log odds of starting at 1; sites must act in no cycle
//   n_covariates + sites             log rate of death
//   sites                            log rate of recovery
//   2 x sites                        log odds of a false positive, and of a false negative
inline Index coefficient_count(const PanelData& data) {
  const Index n = data.sites;
  return (data.n_covariates + data.n_first + 2 * n + 4) * n + data.n_covariates;
}

inline PanelLikelihood panel_likelihood(const PanelData& data, const double* coefficients,
                                        const PanelOptions& options = {}) {
  if (data.sites < 1 || data.sites > exact::max_sites) {
    throw std::length_error("there must be 1 to 12 sites");
  }
  const Index size = coefficient_count(data);
  std::vector<std::int64_t> subjects(data.subjects);
  std::vector<std::int32_t> index(size);
  std::iota(subjects.begin(), subjects.end(), 0);
  std::iota(index.begin(), index.end(), 0);
  const std::vector<std::uint8_t> alive(data.subjects);
  PanelLikelihood found;
  found.log_likelihood.resize(data.subjects);
  exact::Results out{.log_likelihood = found.log_likelihood.data()};
  if (options.with_scores) {
    found.scores.resize(data.subjects * size);
    out.scores = found.scores.data(), out.index = index.data(), out.n_parameters = size;
  }
  if (options.with_smoothed) {
    found.smoothed.resize(data.starts[data.subjects] << data.sites);
    out.smoothed = found.smoothed.data();
  }
  exact::forward_backward({data.sites, options.continuous, data.starts, data.observed,
                           data.exposure, data.died ? data.died : alive.data(), data.n_covariates,
                           data.n_first, data.covariates, data.first},
                          {data.subjects, 0, subjects.data(), nullptr},
                          {coefficients, options.recovery, data.died != nullptr}, out,
                          options.poll);
  return found;
}

}  // namespace netfield::api
