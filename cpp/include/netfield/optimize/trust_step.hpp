// One step of Newton's method in a trust region.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "netfield/core/blas.hpp"
#include "netfield/core/math.hpp"

namespace netfield {

using Dsyev = void (*)(char* jobz, char* uplo, int* n, double* a, int* lda, double* w, double* work,
                       int* lwork, int* info);

struct TrustStep {
  double length, gain;  // the gain is the quadratic model's
  bool is_newton;
};

namespace detail {

// Maximizes the quadratic model within the radius (More and Sorensen 1983). `axes` comes as minus
// the Hessian. A curvature under `singular` times the largest counts as none.
inline TrustStep bounded_step(Dsyev dsyev, int size, const double* gradient, double* axes,
                              double radius, double singular, double* step) {
  int room = 34 * size, failed = 0;
  std::vector<double> work(3 * size + room);
  double *curvatures = work.data(), *slopes = curvatures + size, *along = slopes + size;
  char vectors = 'V', upper = 'U';
  dsyev(&vectors, &upper, &size, axes, &size, curvatures, along + size, &room, &failed);
  const double lowest = curvatures[0];
  const double floor = std::max(singular * std::max(-lowest, curvatures[size - 1]), 1e-100);
  // From this shift, Newton's method on 1 / length rises to the root without passing it.
  double shift = std::max(0.0, -lowest) + floor, length = 0.0;
  for (Index j = 0; j < size; ++j) {
    slopes[j] = std::inner_product(gradient, gradient + size, axes + j * size, 0.0);
    shift = std::max(shift, std::abs(slopes[j]) / radius - curvatures[j]);
  }
  for (int iteration = 0; iteration < 20; ++iteration) {
    double squares = 0.0, fall = 0.0;
    for (Index j = 0; j < size; ++j) {
      along[j] = slopes[j] / (curvatures[j] + shift);
      squares += along[j] * along[j];
      fall += along[j] * along[j] / (curvatures[j] + shift);
    }
    length = std::sqrt(squares);
    if (length < 1.1 * radius) break;
    shift += (length / radius - 1) * squares / fall;
  }
  if (lowest < -floor && length < 0.9 * radius) {  // on a saddle, the gradient shows no way off
    along[0] += std::copysign(std::sqrt(radius * radius - length * length), along[0]);
  }
  double gain = 0.0;
  std::fill_n(step, size, 0.0);
  for (Index j = 0; j < size; ++j) {
    gain += along[j] * (slopes[j] - curvatures[j] * along[j] / 2);
    for (Index k = 0; k < size; ++k) step[k] += along[j] * axes[j * size + k];
  }
  return {std::sqrt(std::inner_product(step, step + size, step, 0.0)), gain, false};
}

}  // namespace detail

// Writes Newton's step if the model is concave and that step is within `reach`, and otherwise the
// best step within `radius`. The derivatives must be finite.
inline TrustStep trust_step(const Blas& blas, Dsyev dsyev, int size, const double* gradient,
                            const double* hessian, double reach, double radius, double singular,
                            double* step) {
  std::vector<double> matrix(Index{size} * size);
  const auto negated = [&] {
    for (std::size_t k = 0; k < matrix.size(); ++k) matrix[k] = -hessian[k];
    return matrix.data();
  };
  int one = 1, not_concave = 0;
  char lower = 'L';
  blas.dpotrf(&lower, &size, negated(), &size, &not_concave);
  if (!not_concave) {
    std::copy_n(gradient, size, step);
    blas.dpotrs(&lower, &size, &one, matrix.data(), &size, step, &size, &not_concave);
    const double length = std::sqrt(std::inner_product(step, step + size, step, 0.0));
    if (length <= reach) {
      return {length, std::inner_product(step, step + size, gradient, 0.0) / 2, true};
    }
  }
  return detail::bounded_step(dsyev, size, gradient, negated(), radius, singular, step);
}

}  // namespace netfield
