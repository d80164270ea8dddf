// The order in which a path of penalties is solved.
#pragma once

#include <algorithm>
#include <numeric>
#include <span>
#include <vector>

#include "netfield/core/math.hpp"

namespace netfield {

// The places of the penalties, from the largest down: sparse solutions are the cheap ones.
inline std::vector<Index> falling_order(std::span<const double> penalties) {
  std::vector<Index> order(penalties.size());
  std::iota(order.begin(), order.end(), Index{0});
  std::ranges::stable_sort(order, std::greater{}, [&](Index k) { return penalties[k]; });
  return order;
}

}  // namespace netfield
