// Finds the sites that lie within an ellipse, box, diamond or cross around each site.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <span>
#include <stdexcept>
#include <vector>

#include "netfield/core/poll.hpp"
#include "netfield/lattice/neighbors.hpp"

namespace netfield {

struct Shape {
  enum Kind { ellipse, box, diamond, cross } kind;
  double a, b;   // semi-axes; either may be zero
  double slack;  // taken off each distance, so that rounding moves no site across the edge

  bool holds(double dx, double dy) const {
    dx = std::max(std::abs(dx) - slack, 0.0);
    dy = std::max(std::abs(dy) - slack, 0.0);
    if (dx > a || dy > b) return false;
    if (kind == box || dx == 0.0 || dy == 0.0) return true;
    if (kind == cross) return false;
    const double u = dx / a, v = dy / b;
    return (kind == ellipse ? u * u + v * v : u + v) <= 1.0;
  }
};

namespace detail {

// The sites of each plot, cut along x into strips that are each sorted by y.
class Strips {
 public:
  Strips(std::span<const double> x, std::span<const double> y, std::span<const std::int32_t> plot,
         const Poll& poll)
      : x_(x), y_(y), plot_(plot), by_y_(x.size()), strip_of_(x.size()) {
    // A line of a lattice is a strip of its own; scattered sites are pooled.
    const Index n = std::ssize(x), least = static_cast<Index>(std::sqrt(n) / 4);
    for (Index i = 0; i < n; ++i) {
      if (i == 0 || plot[i] != plot[i - 1] || (x[i] != x[i - 1] && i - first_.back() >= least)) {
        first_.push_back(i);
      }
      strip_of_[i] = static_cast<std::int32_t>(first_.size() - 1);
    }
    first_.push_back(n);
    latest_ = first_;
    std::iota(by_y_.begin(), by_y_.end(), 0);
    for (std::size_t s = 0; s + 1 < first_.size(); ++s) {
      poll();
      std::sort(by_y_.begin() + first_[s], by_y_.begin() + first_[s + 1],
                [&](auto i, auto j) { return y[i] < y[j]; });
    }
    sorted_y_.reserve(n);
    for (const std::int32_t i : by_y_) sorted_y_.push_back(y[i]);
  }

  // Lists the neighbors of site i in rising order.
  void find(Index i, const Shape& shape, std::vector<std::int32_t>& found) {
    const double reach_x = shape.a + 2 * shape.slack, reach_y = shape.b + 2 * shape.slack;
    const auto near = [&](Index j) {
      return j >= 0 && j < std::ssize(x_) && plot_[j] == plot_[i] &&
             std::abs(x_[j] - x_[i]) <= reach_x;
    };
    Index s = strip_of_[i];
    while (near(first_[s] - 1)) --s;
    found.clear();
    do {
      const double *heights = sorted_y_.data(), *last = heights + first_[s + 1];
      const auto is_below = [&](double y) { return y_[i] - y > reach_y; };
      // Along a line of a lattice, the last site's place in each strip is at most one step short.
      Index& begin_at = latest_[s];
      const auto is_place = [&](Index k) {
        return (k == first_[s] || is_below(heights[k - 1])) &&
               (heights + k == last || !is_below(heights[k]));
      };
      begin_at += heights + begin_at < last && is_below(heights[begin_at]);
      if (!is_place(begin_at)) begin_at = end_of(heights + first_[s], last, is_below) - heights;
      Index begin = begin_at;
      Index end = begin;
      while (heights + end < last && heights[end] - y_[i] <= reach_y) ++end;
      const auto holds = [&](Index k) {
        return shape.holds(x_[by_y_[k]] - x_[i], heights[k] - y_[i]);
      };
      // A shape meets a line of a lattice in one stretch, so only its ends need be found.
      const bool is_line = x_[first_[s]] == x_[first_[s + 1] - 1];
      while (is_line && begin < end && !holds(begin)) ++begin;
      while (is_line && begin < end && !holds(end - 1)) --end;
      for (Index k = begin; k < end; ++k) {
        if (by_y_[k] != i && (is_line || holds(k))) found.push_back(by_y_[k]);
      }
      ++s;
    } while (s <= strip_of_[i] || near(first_[s]));
    if (!std::is_sorted(found.begin(), found.end())) std::sort(found.begin(), found.end());
  }

 private:
  // As std::partition_point, without its branches, which no processor can predict.
  template <class Test>
  static const double* end_of(const double* first, const double* last, Test passes) {
    Index count = last - first;
    for (; count > 1; count -= count / 2) first += passes(first[count / 2 - 1]) * (count / 2);
    return first + (count == 1 && passes(*first));
  }

  std::span<const double> x_, y_;
  std::vector<double> sorted_y_;
  std::span<const std::int32_t> plot_;
  std::vector<std::int32_t> by_y_, strip_of_;
  std::vector<Index> first_, latest_;
};

}  // namespace detail

// The graph of a shape, on finite sites sorted by (plot, x, y). No edge joins two plots.
// Throws std::length_error if a sample of sites shows more than `most` neighbors in all.
inline Neighbors find_neighbors(std::span<const double> x, std::span<const double> y,
                                std::span<const std::int32_t> plot, const Shape& shape, double most,
                                const Poll& poll = never_stop) {
  detail::Strips strips(x, y, plot, poll);
  const Index n = std::ssize(x), stride = n / 61 + 1;
  std::vector<std::int32_t> found;
  double expected = 0.0;
  for (Index i = stride / 2; i < n; i += stride) {
    strips.find(i, shape, found);
    expected += static_cast<double>(found.size()) * static_cast<double>(stride);
    if (expected > most) throw std::length_error("the neighborhood is too large");
  }
  Neighbors graph;
  for (Index i = 0; i < n; ++i) {
    if (i % 256 == 0) poll();
    strips.find(i, shape, found);
    for (const std::int32_t j : found) graph.add(j);
    graph.end_site();
  }
  return graph;
}

}  // namespace netfield
