// The law of one onset in continuous time, for a subject in each vector lane: a mass at 0, a
// density that is exponential between knots, and a mass for never.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "netfield/core/lanes.hpp"

namespace netfield {

// The caller fills the public members. Piece s ends at knot s, and may have no length.
template <class Lanes>
class OnsetDensity {
 public:
  Index knots = 0;
  Lanes visits = 0.0;               // which is also the onset that means never
  std::vector<Lanes> time;          // by knot, from 0 to the last visit
  std::vector<Lanes> jump, factor;  // by knot: on the log density, and on the site's own hazard
  std::vector<Lanes> slope;         // by piece: of the log density

  void reserve(Index size) {
    for (auto* array : {&time, &jump, &factor, &slope, &scale_, &peak_, &rise_, &mass_}) {
      array->resize(size);
    }
  }

  // Takes the log mass at 0, and the log density and the hazard with which the first piece opens.
  void integrate(const Lanes& at_start, const Lanes& opening, const Lanes& first_hazard) {
    Lanes *scale = scale_.data(), *peak = peak_.data(), *rise = rise_.data(), *mass = mass_.data();
    Lanes level = opening, hazard = first_hazard, top = at_start, exposure = 0.0;
    scale[0] = 1.0, peak[0] = at_start, rise[0] = 0.0;
    for (Index s = 1; s < knots; ++s) {
      const Lanes span = time[s] - time[s - 1], change = slope[s] * span;
      scale[s] = hazard * span, rise[s] = change, peak[s] = level + larger<Lanes>(change, 0.0);
      top = larger(top, peak[s]);
      exposure += scale[s];
      level += change + jump[s];
      hazard *= factor[s];
    }
    scale[knots] = 1.0, peak[knots] = level, rise[knots] = 0.0;
    top = larger(top, level);
    unit_ = top - level - exposure;
    for (Index s = 0; s <= knots; ++s) peak[s] = top - peak[s];
    double *masses = &mass[0][0], *scales = &scale[0][0], *depths = &peak[0][0],
           *rises = &rise[0][0];
    const Index cells = (knots + 1) * Lanes::size;
#pragma omp simd
    for (Index i = 0; i < cells; ++i) {
      const double steep = std::abs(rises[i]) + flat;
      masses[i] = scales[i] * rough_decay(depths[i]) * (1.0 - rough_decay(steep)) / steep;
    }
    Lanes sum = 0.0;
    for (Index s = 0; s <= knots; ++s) sum += mass[s], mass[s] = sum;
  }

  // The chance of an onset no later than a knot.
  double chance_by(Index knot, Index l) const { return mass_[knot][l] / mass_[knots][l]; }

  // The log of the likelihood summed over the onset, less that of the other sites were this one
  // never to turn.
  Lanes log_share() const { return mass_[knots].template each<vlog>() + unit_; }

  // The uniform number that would draw an onset which is at a knot, or has this place in its mass.
  Lanes quantile(const Lanes& onset, const Lanes& place) const {
    const Lanes later = less<Lanes>(0.0, onset), never = less(visits - 1.0, onset);
    Lanes before = mass_[0];
    for (Index s = 1; s < knots; ++s) before = blend(less(onset, time[s]), before, mass_[s]);
    const Lanes total = mass_[knots];
    return blend(later, before + never * place * (total - before), place * mass_[0]) / total;
  }

  // Returns the onset at a quantile, and sets its place within its piece.
  Lanes invert(const Lanes& uniform, Lanes& place) const {
    const Lanes target = uniform * mass_[knots];
    Lanes piece = 0.0, before = 0.0, after = 0.0, begin = 0.0, end = 0.0, rise = 0.0;
    for (Index s = 0; s < knots; ++s) piece += 1.0 - less(target, mass_[s]);
    for (Index l = 0; l < Lanes::size; ++l) {
      const Index s = static_cast<Index>(piece[l]), last = std::max<Index>(s - 1, 0);
      before[l] = mass_[last][l], after[l] = mass_[s][l], rise[l] = rise_[s][l];
      begin[l] = time[last][l], end[l] = time[s][l];
    }
    const Lanes later = less<Lanes>(0.0, piece), rising = less<Lanes>(0.0, rise);
    place = (target - later * before) / (after - later * before + 1e-300);
    const Lanes steep = blend(rising, rise, 0.0 - rise) + flat;
    const Lanes fall =
        blend(rising, 1.0 - place, place) * (1.0 - (0.0 - steep).template each<vexp>());
    const Lanes from_peak = (0.0 - larger<Lanes>(1.0 - fall, 1e-300).template each<vlog>()) / steep;
    // Rounding must not carry it past its knot, or back onto the one before, which may be a visit.
    const Lanes onset = larger(begin + (end - begin) * blend(rising, 1.0 - from_peak, from_peak),
                               begin + 1e-15 * (begin + 1.0));
    const Lanes inside = less<Lanes>(piece, static_cast<double>(knots));
    return blend(inside, blend(less(onset, end), onset, end), visits);
  }

 private:
  static constexpr double flat = 1e-7;  // the least rise, which spares a level piece its 0 / 0

  // By piece, where 0 is the start and `knots` is never. mass_ is a running total.
  std::vector<Lanes> scale_, peak_, rise_, mass_;
  Lanes unit_ = 0.0;  // the log of what `log_share` gives a mass of 1
};

}  // namespace netfield
