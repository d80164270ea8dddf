// The stacked design of a network model: one row for each site that is at risk in a transition.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"

namespace netfield {

// The number of eta0 columns; as many eta1 columns follow them.
inline Index pair_count(Index sites, bool directed) {
  return sites * (sites - 1) / (directed ? 1 : 2);
}

// Writes sites - 1 sorted CSR entries and an outcome for each 0 in `previous`. Another site's entry
// is its state minus the centering, in the eta0 or eta1 column as its previous state is 0 or 1.
// That state is the current one (Shin et al. 2019) or, when directed, the previous (2021).
// Undirected pairs j < k go in row order; directed ones by target, then by source.
inline void stack_design(Index transitions, Index sites, const std::uint8_t* previous,
                         const std::uint8_t* current, const double* centering, bool directed,
                         std::int32_t* column, double* value, double* outcome,
                         const Poll& poll = never_stop) {
  const Index pairs = pair_count(sites, directed);
  // A transition's rows all take their sources in one order: those at risk, and then the absorbed.
  std::vector<std::int32_t> source(sites), offset(sites), first_pair(sites);
  std::vector<double> entry(sites);
  for (Index j = 0; j < sites; ++j) {
    first_pair[j] = static_cast<std::int32_t>(j * (2 * sites - j - 1) / 2 - j - 1);
  }
  for (Index t = 0; t < transitions; ++t) {
    if (t % 64 == 0 || sites > 256) poll();
    const std::uint8_t *before = previous + t * sites, *after = current + t * sites;
    const Index at_risk = std::count(before, before + sites, 0);
    for (Index j = 0, ahead = 0; j < sites; ahead += !before[j++]) {
      const Index place = before[j] ? at_risk + j - ahead : ahead;
      source[place] = static_cast<std::int32_t>(j);
      offset[place] = before[j] ? static_cast<std::int32_t>(pairs) : 0;
      entry[place] = (directed ? before : after)[j] - centering[t];
    }
    for (Index row = 0; row < at_risk; ++row) {
      const std::int32_t target = source[row];
      *outcome++ = after[target];
      for (Index k = 0; k + 1 < sites; ++k) {
        const Index place = k + (k >= row);
        const std::int32_t j = source[place];
        const Index pair = directed ? target * (sites - 1) + j - (j > target)
                                    : first_pair[std::min(j, target)] + std::max(j, target);
        *column++ = static_cast<std::int32_t>(offset[place] + pair);
        *value++ = entry[place];
      }
    }
  }
}

}  // namespace netfield
