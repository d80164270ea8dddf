// The exact likelihood of a panel under the hidden Markov network, and its scores, by the forward
// and backward algorithm over all joint states (Baum et al. 1970).
//
// The forward law at a row is that of its state, given the subject's records so far. The backward
// vector is the chance of the later records, scaled so that the two multiply to the posterior. By
// Fisher's identity a score is the events that this posterior expects, less those that the rates
// do.
#pragma once

#include <cstdint>
#include <numeric>

#include "netfield/exact/stepping.hpp"
#include "netfield/exact/uniformization.hpp"

namespace netfield::exact {

// Subject i has the rows starts[i] to starts[i + 1]. Each row but the first ends a move.
struct Panel {
  Index sites;
  bool continuous;
  const std::int64_t* starts;
  const std::int8_t* observed;  // rows x sites: 0, 1, or negative where missing
  const double* exposure;       // by row: the time that its move takes, or that was lived of it
  const std::uint8_t* died;     // by subject: whether a death ends its last move
  Index n_covariates, n_first;
  const double* covariates;  // rows x n_covariates, of the moves
  const double* first;       // subjects x n_first, of the first states
};

// A chain is a subject with given values of what is hidden about it, such as its frailty. Those are
// further covariates. Chains should come longest first, since neighbors advance together.
struct Chains {
  Index size, n_hidden;
  const std::int64_t* subject;
  const double* hidden;  // size x n_hidden
};

// The coefficients lie in one array, as these tables in turn.
struct Cells {
  Cells(const Panel& panel, Index n_hidden)
      : initial((panel.n_covariates + n_hidden + panel.sites) * panel.sites),
        death(initial + (panel.n_first + n_hidden + panel.sites) * panel.sites),
        recovery(death + panel.n_covariates + panel.sites),
        errors(recovery + panel.sites),
        size(errors + 2 * panel.sites) {}

  Index onset = 0;  // (covariates, hidden values, sources) x sites
  Index initial;    // the same for the log odds of starting at 1; the sources must form no cycle
  Index death;      // covariates, then sites
  Index recovery;   // by site
  Index errors;     // log odds of a false positive by site, then of a false negative
  Index size;
};

struct Coefficients {
  const double* cells;
  bool recovers, dies;  // whether those tables count
};

// What a pass writes. All but the first may be null. A chain that was given up gets -infinity.
struct Results {
  double* log_likelihood;  // by chain
  // By chain and parameter, added to. Each cell is the parameter index[cell], or none if negative.
  double* scores = nullptr;
  const std::int32_t* index = nullptr;
  Index n_parameters = 0;
  // The rest have the rows of each chain in turn.
  double* evidence = nullptr;  // given the past: log P(alive), and log P(the row's records | alive)
  double* predicted = nullptr;  // by state: its chance given the earlier records, if alive
  double* smoothed = nullptr;   // by state: its chance given all the records
};

template <class Lanes, class Clock>
class ForwardBackward {
 public:
  [[gnu::noinline]] ForwardBackward(const Panel& panel, const Chains& chains,
                                    const Network& network, const double* cells, const Results& out,
                                    const Poll& poll)
      : panel_(panel),
        chains_(chains),
        net_(network),
        at_(panel, chains.n_hidden),
        cells_(cells),
        out_(out),
        poll_(poll),
        n_(panel.sites),
        states_(network.states()),
        clock_(network, poll),
        first_factor_(state_factors(cells + at_.death - n_ * n_, n_, n_)),
        onsets_(n_, n_ + 1),
        starts_(n_, n_),
        x_(std::max(panel.n_covariates, panel.n_first) + chains.n_hidden),
        gradient_(at_.size),
        emission_(states_),
        future_(states_),
        scratch_(states_) {
    for (Index i = 0; i < 2 * n_; ++i) wrong_[i] = logistic(cells[at_.errors + i]);
    for (Index j = 0; j < n_; ++j)
      recovery_[j] = net_.recovers * capped_exp(cells[at_.recovery + j]);
  }

  void run() {
    for (Index first = 0, row = 0; first < chains_.size; first += lanes) {
      row = load(first, row);
      forward();
      if (out_.scores || out_.smoothed) backward();
      if (out_.scores) store_scores();
    }
  }

 private:
  static constexpr Index lanes = Lanes::size;

  struct Row {
    Move<Lanes> move;                       // that ends here
    Lanes one[max_sites], zero[max_sites];  // whether that is the record
    Lanes dies, scale;                      // the scale is one over the forward law's sum
  };

  // Takes the next chains. Spare lanes repeat the last. Returns the next row of the results.
  [[gnu::noinline]] Index load(Index first, Index row) {
    first_ = first, count_ = std::min(lanes, chains_.size - first), longest_ = 0;
    for (Index l = 0; l < lanes; ++l) {
      const Index i = subject_[l] = chains_.subject[chain(l)];
      length_[l] = panel_.starts[i + 1] - panel_.starts[i];
      longest_ = std::max(longest_, length_[l]);
      if (l < count_) out_row_[l] = row, row += length_[l];
    }
    if (std::ssize(rows_) < longest_) rows_.resize(longest_), laws_.resize(longest_ * states_);
    for (Index t = 0; t < longest_; ++t) {
      rows_[t].move.changes = 0;
      for (Index l = 0; l < lanes; ++l) load_row(t, l);
    }
    return row;
  }

  void load_row(Index t, Index l) {
    Row& own = rows_[t];
    const bool exists = t < length_[l];
    const std::int8_t* seen = panel_.observed + row(t, l) * n_;
    Index changes = 0;
    for (Index j = 0; j < n_; ++j) {
      own.one[j][l] = exists & (seen[j] > 0), own.zero[j][l] = exists & (seen[j] == 0);
      if (t > 0 && exists) changes += (seen[j] >= 0) & (seen[j] != seen[j - n_]);
    }
    own.move.changes = std::max(own.move.changes, changes);
    own.move.exists[l] = exists;
    own.move.exposure[l] = exists ? panel_.exposure[row(t, l)] : 0.0;
    own.dies[l] = net_.dies && t > 0 && t == length_[l] - 1 && panel_.died[subject_[l]];
  }

  Index chain(Index l) const { return first_ + std::min(l, count_ - 1); }
  Index row(Index t, Index l) const {
    return panel_.starts[subject_[l]] + std::min(t, length_[l] - 1);
  }

  void forward() {
    Lanes total = 0.0, feasible = 1.0;
    for (Index t = 0; t < longest_; ++t) {
      if (t % 16 == 0) poll_();
      Lanes* law = &laws_[t * states_];
      now_ = &rows_[t];
      if (t == 0) {
        first_law(law);
      } else {
        predict_move(t);
        feasible *= clock_.prepare(rows_[t].move);
        clock_.forward(with_death(law - states_), law);
      }
      const Lanes alive = sum(law);
      if (out_.predicted) store(out_.predicted, t, law, 1.0 / alive);
      weigh_records();
      for (Index s = 0; s < states_; ++s) law[s] *= emission_[s];
      const Lanes evidence = sum(law);
      rows_[t].scale = 1.0 / evidence;
      for (Index s = 0; s < states_; ++s) law[s] *= rows_[t].scale;
      total += evidence.template each<vlog>();
      for (Index l = 0; l < count_ && out_.evidence; ++l) {
        if (t >= length_[l]) continue;
        double* pair = out_.evidence + 2 * (out_row_[l] + t);
        pair[0] = feasible[l] ? vlog(alive[l]) : -INFINITY, pair[1] = vlog(evidence[l] / alive[l]);
      }
    }
    for (Index l = 0; l < count_; ++l) {
      out_.log_likelihood[first_ + l] = feasible[l] ? total[l] : -INFINITY;
    }
  }

  void backward() {
    std::ranges::fill(gradient_, Lanes(0.0));
    std::ranges::fill(future_, Lanes(1.0));
    for (Index t = longest_ - 1; t >= 0; --t) {
      if (t % 16 == 15) poll_();
      const Lanes* law = &laws_[t * states_];
      now_ = &rows_[t];
      for (Index s = 0; s < states_; ++s) scratch_[s] = law[s] * future_[s];
      if (out_.smoothed) store(out_.smoothed, t, scratch_.data(), 1.0);
      if (t == 0) add_first_scores();
      add_error_scores();
      if (t > 0) move_back(t);
    }
    add_effect_scores(onsets_, 0, n_, &gradient_[at_.initial - n_ * n_]);
    add_effect_scores(onsets_, n_, 1, &gradient_[at_.recovery - n_]);
    add_effect_scores(starts_, 0, n_, &gradient_[at_.death - n_ * n_]);
  }

  void move_back(Index t) {
    const Lanes *law = &laws_[t * states_], *earlier = law - states_;
    clock_.prepare(rows_[t].move);
    if (Clock::dies_in_new_state) add_deaths(law);
    weigh_records();
    for (Index s = 0; s < states_; ++s) future_[s] *= emission_[s] * rows_[t].scale;
    clock_.backward(with_death(earlier), future_.data(), onsets_, &gradient_[at_.recovery]);
    if (!Clock::dies_in_new_state && net_.dies) {
      for (Index s = 0; s < states_; ++s) future_[s] *= death_factor(s);
      add_deaths(earlier);
    }
    const Index k = panel_.n_covariates;
    gather(panel_.covariates, k, [&](Index l) { return row(t, l); });
    add_covariate_scores(onsets_, 0, n_, k + chains_.n_hidden, &gradient_[at_.onset]);
    add_covariate_scores(onsets_, n_, 1, k, &gradient_[at_.death]);
  }

  // ---- The model: each part's terms, and then its scores. ----

  // Sets x_ to each lane's covariates, followed by its hidden values. Returns their number.
  template <class RowOf>
  Index gather(const double* covariates, Index k, RowOf row_of) {
    for (Index l = 0; l < lanes; ++l) {
      for (Index c = 0; c < k; ++c) x_[c][l] = covariates[row_of(l) * k + c];
      for (Index h = 0; h < chains_.n_hidden; ++h) {
        x_[k + h][l] = chains_.hidden[chain(l) * chains_.n_hidden + h];
      }
    }
    return k + chains_.n_hidden;
  }

  Lanes exp_predictor(const double* column, Index features, Index targets) const {
    Lanes sum = 0.0;
    for (Index c = 0; c < features; ++c) sum += x_[c] * column[c * targets];
    return sum.template each<capped_exp>();
  }

  void predict_move(Index t) {
    Move<Lanes>& move = rows_[t].move;
    const Index k = panel_.n_covariates;
    const Index features = gather(panel_.covariates, k, [&](Index l) { return row(t, l); });
    for (Index j = 0; j < n_; ++j) {
      move.onset[j] = exp_predictor(cells_ + at_.onset + j, features, n_);
      move.recovery[j] = recovery_[j];
    }
    move.death = net_.dies ? exp_predictor(cells_ + at_.death, k, 1) : Lanes(0.0);
  }

  // The hazard of death in the lanes whose move ends with one, and 1 in the others.
  Lanes death_factor(Index state) const {
    return blend<Lanes>(now_->dies, now_->move.death * net_.death[state], 1.0);
  }

  const Lanes* with_death(const Lanes* before) {
    if (Clock::dies_in_new_state || !net_.dies) return before;
    for (Index s = 0; s < states_; ++s) scratch_[s] = before[s] * death_factor(s);
    return scratch_.data();
  }

  void add_deaths(const Lanes* law) {
    for (Index s = 0; s < states_ && net_.dies; ++s)
      onsets_.add(n_, s, now_->dies * law[s] * future_[s]);
  }

  // Each site starts at 1 by a logistic regression on its sources.
  template <class Use>
  void each_first_odds(Use use) {
    const Index features =
        gather(panel_.first, panel_.n_first, [&](Index l) { return subject_[l]; });
    for (Index j = 0; j < n_; ++j) {
      const Lanes base = exp_predictor(cells_ + at_.initial + j, features, n_);
      for (Index s = 0; s < states_; ++s) use(s, j, base * first_factor_[s * n_ + j]);
    }
  }

  void first_law(Lanes* law) {
    std::fill_n(law, states_, Lanes(1.0));
    each_first_odds([&](Index s, Index j, const Lanes& odds) {
      law[s] *= (s >> j & 1 ? odds : Lanes(1.0)) / (1.0 + odds);
    });
  }

  // From the posterior in scratch_.
  void add_first_scores() {
    each_first_odds([&](Index s, Index j, const Lanes& odds) {
      starts_.add(j, s, scratch_[s] * (s >> j & 1 ? Lanes(1.0) : 0.0 - odds) / (1.0 + odds));
    });
    add_covariate_scores(starts_, 0, n_, panel_.n_first + chains_.n_hidden,
                         &gradient_[at_.initial]);
  }

  // Sets emission_ to the chance, in each state, of a row's records and of a death that it ends in.
  void weigh_records() {
    emission_[0] = 1.0;
    for (Index j = 0; j < n_; ++j) {
      const Lanes one = now_->one[j], zero = now_->zero[j], unseen = 1.0 - one - zero;
      const double positive = wrong_[j], negative = wrong_[n_ + j];
      const Lanes at_zero = unseen + one * positive + zero * (1.0 - positive);
      const Lanes at_one = unseen + one * (1.0 - negative) + zero * negative;
      append_bit(emission_.data(), Index{1} << j, at_zero, at_one);
    }
    for (Index s = 0; s < states_ && net_.dies && Clock::dies_in_new_state; ++s) {
      emission_[s] *= death_factor(s);
    }
  }

  // From the posterior in scratch_, which it overwrites.
  void add_error_scores() {
    Lanes at_one[max_sites];
    const Lanes total = margins(scratch_.data(), n_, at_one);
    for (Index j = 0; j < n_; ++j) {
      const Lanes one = now_->one[j], zero = now_->zero[j];
      gradient_[at_.errors + j] += (total - at_one[j]) * (one - (one + zero) * wrong_[j]);
      gradient_[at_.errors + n_ + j] += at_one[j] * (zero - (one + zero) * wrong_[n_ + j]);
    }
  }

  // These two add some targets' residuals to a (features x targets) table, and clear them.
  void add_covariate_scores(Residuals<Lanes>& residuals, Index first, Index targets, Index features,
                            Lanes* table) {
    for (Index j = 0; j < targets; ++j) {
      Lanes& residual = residuals.by_move[first + j];
      for (Index c = 0; c < features; ++c) table[c * targets + j] += x_[c] * residual;
      residual = 0.0;
    }
  }

  void add_effect_scores(Residuals<Lanes>& residuals, Index first, Index targets, Lanes* table) {
    for (Index j = 0; j < targets; ++j) {
      Lanes *by_state = &residuals.by_state[(first + j) * states_], by_source[max_sites];
      margins(by_state, n_, by_source);
      for (Index source = 0; source < n_; ++source) table[source * targets + j] = by_source[source];
      std::fill_n(by_state, states_, Lanes(0.0));
    }
  }

  // ---- Results. ----

  // With a floor, since records that are impossible must not divide by zero.
  Lanes sum(const Lanes* law) const {
    Lanes total = 1e-300;
    for (Index s = 0; s < states_; ++s) total += law[s];
    return total;
  }

  [[gnu::noinline]] void store(double* out, Index t, const Lanes* law, const Lanes& scale) const {
    for (Index l = 0; l < count_; ++l) {
      for (Index s = 0; s < states_ && t < length_[l]; ++s) {
        out[(out_row_[l] + t) * states_ + s] = law[s][l] * scale[l];
      }
    }
  }

  [[gnu::noinline]] void store_scores() const {
    for (Index l = 0; l < count_; ++l) {
      double* scores = out_.scores + (first_ + l) * out_.n_parameters;
      for (Index cell = 0; cell < at_.size; ++cell) {
        if (out_.index[cell] >= 0) scores[out_.index[cell]] += gradient_[cell][l];
      }
    }
  }

  const Panel& panel_;
  const Chains& chains_;
  const Network& net_;
  const Cells at_;
  const double* cells_;
  const Results& out_;
  const Poll& poll_;
  const Index n_, states_;
  Clock clock_;
  std::vector<double> first_factor_;
  double wrong_[2 * max_sites], recovery_[max_sites];  // the error rates, and the odds or hazards
  // The chains at hand.
  Index first_ = 0, count_ = 0, longest_ = 0, subject_[lanes], length_[lanes], out_row_[lanes];
  std::vector<Row> rows_;
  const Row* now_ = nullptr;
  Residuals<Lanes> onsets_, starts_;                // death is the target after the sites
  std::vector<Lanes> x_, gradient_;                 // by feature; by cell
  std::vector<Lanes> laws_;                         // by row and state: the forward laws
  std::vector<Lanes> emission_, future_, scratch_;  // by state
};

inline void forward_backward(const Panel& panel, const Chains& chains,
                             const Coefficients& coefficients, const Results& out,
                             const Poll& poll = never_stop) {
  const Index n = panel.sites;
  const Cells at(panel, chains.n_hidden);
  const double* cells = coefficients.cells;
  const Network network{n, coefficients.recovers, coefficients.dies,
                        state_factors(cells + at.initial - n * n, n, n),
                        state_factors(cells + at.recovery - n, n, 1)};
  if (panel.continuous) {
    vectorized_lanes([&]<class Lanes> {
      ForwardBackward<Lanes, Uniformization<Lanes>>(panel, chains, network, cells, out, poll).run();
    });
  } else {
    vectorized_lanes([&]<class Lanes> {
      ForwardBackward<Lanes, Stepping<Lanes>>(panel, chains, network, cells, out, poll).run();
    });
  }
}

}  // namespace netfield::exact
