// Cholesky factors and inverses, in steps between which a long one can be stopped.
//
// LAPACK goes by columns, so its lower triangle is the upper one of a SquareMatrix.
#pragma once

#include <algorithm>
#include <vector>

#include "netfield/core/blas.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/glasso/square_matrix.hpp"

namespace netfield::detail {

// Works on a diagonal block's upper triangle, and leaves the strict lower one alone.
class BlockFactor {
 public:
  // Up to `whole` rows, only dpotrf and dpotri are called. Past it, dgemm and dpotrs are too.
  BlockFactor(SquareMatrix<double>& matrix, Index begin, Index end, Index whole, const Blas& blas,
              const Poll& poll)
      : corner_(matrix[begin] + begin),
        size_(static_cast<int>(end - begin)),
        stride_(static_cast<int>(matrix.stride())),
        step_(size_ <= whole ? size_ : static_cast<int>(std::min<Index>(whole, 192))),
        blas_(blas),
        poll_(poll) {}

  // Returns false if the block is not positive definite.
  bool factorize() {
    if (step_ == size_) return poll_(), factorize_corner(corner_, size_, stride_);
    std::vector<double> panel(size_ * step_), inverse(step_ * step_);
    char plain = 'N', transposed = 'T';
    double one = 1.0, minus_one = -1.0, zero = 0.0;
    for (int done = 0; done < size_; done += step_) {
      poll_();
      int width = std::min(step_, size_ - done), height = size_ - done, below = height - width;
      for (int k = 0; k < width; ++k) std::copy_n(at(done, done + k), height, &panel[k * height]);
      blas_.dgemm(&plain, &transposed, &height, &width, &done, &minus_one, at(done, 0), &stride_,
                  at(done, 0), &stride_, &one, panel.data(), &height);
      if (!factorize_corner(panel.data(), width, height)) return false;
      std::ranges::fill(inverse, 0.0);
      for (int k = 0; k < width; ++k) {
        std::copy_n(&panel[k * height + k], width - k, at(done + k, done + k));
        std::copy_n(&panel[k * height + k], width - k, &inverse[k * width + k]);
      }
      solve(done, width, inverse.data(), width);  // (L L')^-1 L is the inverse of L'
      blas_.dgemm(&plain, &plain, &below, &width, &width, &one, panel.data() + width, &height,
                  inverse.data(), &width, &zero, at(done + width, done), &stride_);
    }
    return true;
  }

  // Replaces the factor by the inverse of its matrix.
  void invert() {
    if (step_ == size_) return blas_.dpotri(&lower_, &size_, corner_, &stride_, &info_);
    // A trailing block of the inverse needs only the same block of the factor.
    for (int done = 0; done < size_; done += step_) {
      poll_();
      const int width = std::min(step_, size_ - done), height = size_ - done;
      std::vector<double> columns(height * width);
      for (int k = 0; k < width; ++k) columns[k * height + k] = 1.0;
      solve(done, height, columns.data(), width);
      for (int k = 0; k < width; ++k) {
        std::copy_n(&columns[k * height + k], height - k, at(done + k, done + k));
      }
    }
  }

 private:
  double* at(int row, int column) { return corner_ + Index{column} * stride_ + row; }

  bool factorize_corner(double* corner, int size, int stride) {
    blas_.dpotrf(&lower_, &size, corner, &stride, &info_);
    return info_ == 0;
  }

  // Solves with `size` rows and columns of the factor, from `first` on.
  void solve(int first, int size, double* columns, int count) {
    blas_.dpotrs(&lower_, &size, &count, at(first, first), &stride_, columns, &size, &info_);
  }

  double* corner_;
  int size_, stride_, step_, info_ = 0;
  char lower_ = 'L';
  const Blas& blas_;
  const Poll& poll_;
};

}  // namespace netfield::detail
