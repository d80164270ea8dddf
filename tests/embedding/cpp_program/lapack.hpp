// The two routines that the graphical lasso needs, for a lower triangle. A real program would take
// them from its LAPACK.
#pragma once

#include <cmath>
#include <vector>

inline void dpotrf(char*, int* n, double* a, int* stride, int* info) {
  const auto at = [&](int i, int j) -> double& { return a[j * *stride + i]; };
  for (int j = 0; j < *n; ++j) {
    for (int i = j; i < *n; ++i) {
      for (int k = 0; k < j; ++k) at(i, j) -= at(i, k) * at(j, k);
      if ((*info = !(at(j, j) > 0.0))) return;
      at(i, j) = i == j ? std::sqrt(at(j, j)) : at(i, j) / at(j, j);
    }
  }
}

inline void dpotri(char*, int* n, double* a, int* stride, int* info) {
  const auto at = [&](int i, int j) -> double& { return a[j * *stride + i]; };
  for (int j = 0; j < *n; ++j) {  // column j needs only the factor's columns from j on
    std::vector<double> x(*n);
    x[j] = 1.0;
    for (int i = j; i < *n; ++i) {
      for (int k = j; k < i; ++k) x[i] -= at(i, k) * x[k];
      x[i] /= at(i, i);
    }
    for (int i = *n - 1; i >= j; --i) {
      for (int k = i + 1; k < *n; ++k) x[i] -= at(k, i) * x[k];
      x[i] /= at(i, i);
    }
    for (int i = j; i < *n; ++i) at(i, j) = x[i];
  }
  *info = 0;
}
