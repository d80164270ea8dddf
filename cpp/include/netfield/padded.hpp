// Rows padded to whole cache lines, so that short vector loops need no remainder.
#pragma once

#include <cstdint>
#include <vector>

#include "netfield/math.hpp"

namespace netfield {

inline constexpr Index row_padding = 8;

inline Index padded(Index length) { return (length + row_padding - 1) & ~(row_padding - 1); }

// Calls body(i, i % row_padding) for [begin, end), rounded outward to whole lines.
template <class Body>
void for_padded(Index begin, Index end, Body body) {
  for (Index line = begin & ~(row_padding - 1); line < end; line += row_padding) {
#pragma omp simd
    for (Index lane = 0; lane < row_padding; ++lane) body(line + lane, lane);
  }
}

// A matrix of zeros whose rows start on cache lines.
class PaddedMatrix {
 public:
  // An odd number of lines a row keeps a column from crowding one set of the cache.
  PaddedMatrix(Index columns, Index rows)
      : stride_(padded(columns) | row_padding), storage_(rows * stride_ + row_padding) {
    const auto address = reinterpret_cast<std::uintptr_t>(storage_.data());
    first_ = storage_.data() + (-address % 64) / sizeof(double);
  }
  explicit PaddedMatrix(Index size) : PaddedMatrix(size, size) {}
  PaddedMatrix(const PaddedMatrix&) = delete;

  double* operator[](Index row) { return first_ + row * stride_; }
  const double* operator[](Index row) const { return first_ + row * stride_; }
  Index stride() const { return stride_; }

 private:
  Index stride_;
  std::vector<double> storage_;
  double* first_;
};

}  // namespace netfield
