// Gibbs sampling of hidden onset times when the network of hazards runs in continuous time.
//
// Time counts a subject's visits: an onset at 2.5 lies halfway from the third visit to the fourth,
// and a row's `logit` is the log hazard, per gap, of the gap that it ends. Given the other sites, a
// site's onset has a piecewise exponential density, with knots at the visits and the other onsets.
// Its log rises at the rate (total hazard with the site at 1) - (total hazard with it at 0). At a
// visit it jumps by the observation's log likelihood ratio, and at another site's onset it loses
// its effect on that site. So the draw is exact, and its cost depends on no grid.
//
// A site that closely follows another pins it, and one at a time the two would only creep. Such a
// pair also moves together, by a Metropolis step.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>
#include <vector>

#include "netfield/core/padded.hpp"
#include "netfield/onsets/onset_density.hpp"
#include "netfield/onsets/onset_gibbs.hpp"

namespace netfield {

// Subjects of like length advance side by side in the vector lanes.
template <class Lanes>
class HazardSampler {
 public:
  [[gnu::noinline]] explicit HazardSampler(const HiddenNetwork& network)
      : net_(network),
        n_(network.sites),
        stretch_(n_ > 2 * lanes ? long_stretch * lanes : lanes),
        width_((n_ + stretch_ - 1) / stretch_ * stretch_),
        factor_((n_ + 1) * width_, 1.0),
        jump_((n_ + 1) * width_),
        inverse_((n_ + 1) * width_, 1.0),
        evidence_of_(3 * n_),
        strata_(n_),
        first_(network.pairs, n_),
        onsets_(n_),
        place_(n_),
        first_logit_(n_),
        first_evidence_(n_),
        opening_(lanes * width_),
        at_risk_(lanes * width_) {
    for (Index j = 0; j < n_; ++j) {
      for (Index k = 0; k < n_; ++k) {
        const double effect = net_.effect[j * n_ + k];
        factor_[j * width_ + k] = j == k ? 0.0 : vexp(effect);  // an onset ends its own hazard
        inverse_[j * width_ + k] = vexp(-effect);
        jump_[k * width_ + j] = -effect;
        if (effect > strong_effect && k < net_.drawn) strong_.push_back({j, k});
      }
      for (int seen = -1; seen < 2; ++seen) {
        evidence_of_[3 * j + seen + 1] = vlog(net_.evidence(j, seen));
      }
    }
  }

  void run(const Draws& out, int sweeps, RandomStream random, const Poll& poll) {
    Index work = 0;
    each_group<lanes>(net_, out.onsets, [&](const Index* subject, Index count) {
      load(subject, out.onsets);
      for (Index l = 0; l < count && out.posterior; ++l) {
        std::fill_n(out.posterior + net_.starts[subject[l]] * n_, net_.length(subject[l]) * n_,
                    0.0);
      }
      for (int sweep = 0; sweep < sweeps; ++sweep) {
        const RandomStream stream = random.substream(sweep);
        const bool shifting = strata_.advance(sweep, sweeps, stream, subject);
        for (Index j = 0; j < net_.drawn; ++j) {
          lift(j);
          weigh(j);
          for (Index l = 0; l < count && out.posterior; ++l) {
            add_chances(l, 1.0 / sweeps, out.posterior + net_.starts[subject[l]] * n_ + j);
          }
          const Lanes uniform = shifting
                                    ? strata_.shifted(density_.quantile(onsets_[j], place_[j]), j)
                                    : uniforms<Lanes>(stream, subject, n_, j);
          put(j, density_.invert(uniform, place_[j]));
        }
        for (Index p = 0; p < std::ssize(strong_); ++p) {
          move_pair(strong_[p].first, strong_[p].second, stream.substream(p), subject);
          if ((work += 4 * n_ * density_.knots) > 1'000'000) poll(), work = 0;
        }
        if (out.each) store_onsets(subject, out.each + sweep * net_.subjects * n_);
        if ((work += n_ * n_ * density_.knots) > 1'000'000) poll(), work = 0;
      }
      store_onsets(subject, out.onsets);
    });
  }

 private:
  static constexpr Index lanes = Lanes::size, long_stretch = 4;
  static constexpr double strong_effect = 2.5;

  // The tables have a row for each site, an idle row that changes nothing, and one for each visit.
  Index idle_row() const { return n_ * width_; }
  Index visit_label(Index t, Index l) const { return n_ + 1 + t * lanes + l; }

  [[gnu::noinline]] void reserve(Index longest) {
    const Index labels = visit_label(longest, 0);
    for (auto* table : {&factor_, &jump_})
      table->resize(std::max<Index>(labels * width_, table->size()));
    row_of_.resize(labels);
    for (Index label = 0; label < labels; ++label) row_of_[label] = label * width_;
    density_.reserve(n_ + longest + 2);
    label_.assign(n_ + longest + 2, static_cast<double>(n_));
    rows_.resize(label_.size() * lanes);
    shares_.resize(rows_.size());
  }

  void load(const Index* subject, const double* onsets) {
    const Index longest = net_.length(subject[0]);
    reserve(longest);
    for (Index l = 0; l < lanes; ++l) density_.visits[l] = net_.length(subject[l]);
    for (Index l = 0; l < lanes; ++l) load_visits(l, subject[l]);
    count_ = density_.visits;
    density_.knots = longest;
    for (Index j = 0; j < n_ && net_.pairs; ++j) first_.reset(j, first_logit_[j]);
    for (Index j = 0; j < n_; ++j) {
      Lanes onset = 0.0;
      for (Index l = 0; l < lanes; ++l) onset[l] = onsets[subject[l] * n_ + j];
      put(j, onset);
    }
  }

  void load_visits(Index l, Index subject) {
    const Index length = net_.length(subject);
    const double* logit = net_.logit + net_.starts[subject] * n_;
    const std::int8_t* observed = net_.observed + net_.starts[subject] * n_;
    // A visit's factors lead from the hazards of one gap to those of the next.
    for (Index t = 0; t < length; ++t) {
      const Index row = row_of_[visit_label(t, l)];
      double *factor = &factor_[row], *jump = &jump_[row];
      const double *now = logit + t * n_, *next = t + 1 < length ? now + n_ : now;
      const double carried = t > 0;
#pragma omp simd
      for (Index j = 0; j < n_; ++j) factor[j] = vexp(next[j] - carried * now[j]);
      for (Index j = 0; j < n_; ++j) {
        const std::int8_t seen = observed[t * n_ + j];
        jump[j] = evidence_of_[3 * j + (seen >= 0) + (seen > 0)];
      }
      label_[t][l] = visit_label(t, l);
    }
    for (Index s = 0; s < std::ssize(label_); ++s) density_.time[s][l] = std::min(s, length - 1);
    for (Index j = 0, first = row_of_[visit_label(0, l)]; j < n_; ++j) {
      opening_[l * width_ + j] = factor_[first + j];
      at_risk_[l * width_ + j] = 1.0;
      first_logit_[j][l] = logit[j];
      first_evidence_[j][l] = jump_[first + j];
    }
  }

  void store_onsets(const Index* subject, double* onsets) const {
    for (Index j = 0; j < n_; ++j) {
      for (Index l = 0; l < lanes; ++l) onsets[subject[l] * n_ + j] = onsets_[j][l];
    }
  }

  // Multiplies the others' opening hazards by site j's row of a table, where j starts at 1.
  void scale_opening(Index j, const LineVector<double>& table) {
    for (Index l = 0; l < lanes; ++l) {
      double* opening = &opening_[l * width_];
      const double *by = &table[onsets_[j][l] > 0.0 ? idle_row() : j * width_], own = opening[j];
      for (Index m = 0; m < width_; m += lanes) {
        (Lanes::load(opening + m) * Lanes::load(by + m)).store(opening + m);
      }
      opening[j] = own;
    }
  }

  void set_at_risk(Index j, const Lanes& at_risk) {
    for (Index l = 0; l < lanes; ++l) at_risk_[l * width_ + j] = at_risk[l];
  }

  // Takes a site's onset away. Its knot stays until `put`, but idle.
  void lift(Index j) {
    row_of_[j] = idle_row();
    scale_opening(j, inverse_);
    set_at_risk(j, 1.0);
    if (net_.pairs) first_.set(j, 0.0);
  }

  // Gives a lifted site an onset: its old knot leaves the sorted ones, and the new one joins them.
  void put(Index j, const Lanes& onset) {
    Lanes *time = density_.time.data(), *label = label_.data();
    const Lanes later = less<Lanes>(0.0, onset), own = static_cast<double>(j);
    const Lanes when = blend(later, onset, density_.visits);
    Lanes left = 0.0, joined = 0.0, last_time = time[0], last_label = label[0];
    for (Index s = 1; s <= density_.knots; ++s) {
      const Lanes apart = label[s] - own;
      left += (apart * apart - 0.5).negative();
      const Lanes next_time = blend(left, time[s + 1], time[s]);
      const Lanes next_label = blend(left, label[s + 1], label[s]);
      const Lanes early = less(next_time, when);
      time[s] = blend(early, next_time, blend(joined, last_time, when));
      label[s] = blend(early, next_label, blend(joined, last_label, own));
      joined = 1.0 - early, last_time = next_time, last_label = next_label;
    }
    count_ += joined - left;
    density_.knots = 0;
    for (Index l = 0; l < lanes; ++l) density_.knots = std::max<Index>(density_.knots, count_[l]);
    onsets_[j] = onset;
    row_of_[j] = j * width_;
    scale_opening(j, factor_);
    set_at_risk(j, later);
    if (net_.pairs) first_.set(j, 1.0 - later);
  }

  // Adds to the slopes what site j, at 1, would add to the total hazard of some sites in each
  // piece. Their hazards stay in registers from knot to knot.
  template <Index registers>
  void add_slopes(Index j, Index l, Index first) {
    Lanes hazard[registers], gain[registers];
    for (Index r = 0, m = first; r < registers; ++r, m += lanes) {
      hazard[r] = Lanes::load(&opening_[l * width_ + m]) * Lanes::load(&at_risk_[l * width_ + m]);
      gain[r] = Lanes::load(&factor_[j * width_ + m]) - 1.0;
    }
    const Index* rows = rows_.data() + l;
    const double* factors = &factor_[first];
    Lanes* shares = shares_.data() + l;
    for (Index s = 1, knots = density_.knots; s < knots; ++s) {
      const double* factor = factors + rows[s * lanes];
      Lanes slope = first ? shares[s * lanes] : Lanes(0.0);
      for (Index r = 0; r < registers; ++r) {
        slope += hazard[r] * gain[r];
        hazard[r] *= Lanes::load(factor + r * lanes);
      }
      shares[s * lanes] = slope;
    }
  }

  // Finds the density of a lifted site's onset.
  void weigh(Index j) {
    for (Index s = 1; s < density_.knots; ++s) {
      for (Index l = 0; l < lanes; ++l) {
        const Index row = rows_[s * lanes + l] = row_of_[static_cast<Index>(label_[s][l])];
        density_.jump[s][l] = jump_[row + j];
        density_.factor[s][l] = factor_[row + j];
      }
    }
    Lanes hazard = 0.0;
    for (Index l = 0; l < lanes; ++l) {
      hazard[l] = opening_[l * width_ + j];
      for (Index m = 0; m < width_; m += stretch_) {
        stretch_ == lanes ? add_slopes<1>(j, l, m) : add_slopes<long_stretch>(j, l, m);
      }
    }
    for (Index s = 1; s < density_.knots; ++s) density_.slope[s] = Lanes::sums(&shares_[s * lanes]);
    if (net_.pairs) first_logit_[j] = first_.odds_given_others(j).template each<vlog>();
    density_.integrate(first_logit_[j], first_evidence_[j], hazard);
  }

  // Proposes the source's onset as if the target did not exist, and weighs it with the target's
  // onset summed out. Then draws that.
  void move_pair(Index source, Index target, RandomStream random, const Index* subject) {
    const Lanes source_was = onsets_[source];
    Lanes source_place = 0.0, target_place = 0.0;
    lift(target);
    weigh(target);
    const Lanes share = density_.log_share();
    lift(source);
    set_at_risk(target, 0.0);
    weigh(source);
    set_at_risk(target, 1.0);
    put(source, density_.invert(uniforms<Lanes>(random, subject, 3, 0), source_place));
    weigh(target);
    const Lanes odds = (density_.log_share() - share).template each<vexp>();
    const Lanes taken = less(uniforms<Lanes>(random, subject, 3, 1), odds);
    const Lanes onset = density_.invert(uniforms<Lanes>(random, subject, 3, 2), target_place);
    put(target, blend(taken, onset, onsets_[target]));
    lift(source);
    put(source, blend(taken, onsets_[source], source_was));
    place_[source] = blend(taken, source_place, place_[source]);
    place_[target] = blend(taken, target_place, place_[target]);
  }

  // `chances` is at the weighed site's cell in the subject's first row.
  void add_chances(Index l, double weight, double* chances) const {
    for (Index s = 0; s < density_.knots; ++s) {
      if (label_[s][l] <= n_) continue;
      chances[static_cast<Index>(density_.time[s][l]) * n_] += weight * density_.chance_by(s, l);
    }
  }

  HiddenNetwork net_;
  Index n_, stretch_, width_;         // the sites; how many are summed at once; their padded number
  LineVector<double> factor_, jump_;  // by row and site: on its hazard, and on its log density
  LineVector<double> inverse_;        // of the sites' factors
  std::vector<double> evidence_of_;
  std::vector<std::pair<Index, Index>> strong_;
  // The subjects at hand.
  Strata<Lanes> strata_;
  FirstStates<Lanes> first_;
  std::vector<Lanes> onsets_, place_, first_logit_, first_evidence_;  // by site
  LineVector<double> opening_, at_risk_;  // by lane and site, as the first gap opens
  OnsetDensity<Lanes> density_;
  Lanes count_ = 0.0;                 // of each one's knots; idle ones follow
  std::vector<Lanes> label_;          // by knot: a site, n_ if idle, or a `visit_label`
  std::vector<Lanes> shares_;         // by piece and lane: the terms of a slope
  std::vector<Index> row_of_, rows_;  // by label; by knot and lane
};

// As `sample_onsets`, in continuous time. An onset of 0 is a site that starts at 1.
inline void sample_onset_times(const HiddenNetwork& network, const Draws& out, int sweeps,
                               RandomStream random, const Poll& poll = never_stop) {
  vectorized_lanes(
      [&]<class Lanes> { HazardSampler<Lanes>(network).run(out, sweeps, random, poll); });
}

}  // namespace netfield
