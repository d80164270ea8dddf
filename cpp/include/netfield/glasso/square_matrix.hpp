// The dense matrices of the graphical lasso.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <memory>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "netfield/core/padded.hpp"

namespace netfield {

// A matrix of zeros whose rows start on cache lines. A large one takes memory only once written.
template <class Real>
class SquareMatrix {
 public:
  // An odd number of lines a row keeps a column from crowding one set of the cache.
  explicit SquareMatrix(Index size) : stride_((size + line - 1) / line * line | line) {
    const std::size_t bytes = (size * stride_ + 32) * sizeof(Real);
    const std::size_t alignment = bytes >= 2 * huge_page ? huge_page : 64;
    memory_.reset(std::calloc(bytes + alignment, 1));
    void* start = memory_.get();
    if (start == nullptr) throw std::bad_alloc();
    std::size_t space = bytes + alignment;
    cells_ = static_cast<Real*>(std::align(alignment, bytes, start, space));
#ifdef MADV_HUGEPAGE
    // On small pages, each entry of a column would need an address translation of its own, and a
    // path of 2,000 variables would take 1.2 times as long.
    if (alignment == huge_page) madvise(cells_, bytes, MADV_HUGEPAGE);
#endif
  }

  Real* operator[](Index row) { return cells_ + row * stride_; }
  const Real* operator[](Index row) const { return cells_ + row * stride_; }
  Index stride() const { return stride_; }

 private:
  static constexpr Index line = 64 / sizeof(Real);
  static constexpr std::size_t huge_page = 2 << 20;

  struct Free {
    void operator()(void* memory) const { std::free(memory); }
  };

  Index stride_;
  std::unique_ptr<void, Free> memory_;
  Real* cells_;
};

}  // namespace netfield
