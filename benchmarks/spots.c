// Levenberg-Marquardt for the `spots` model alone, 16 fits in lockstep: the practical limit of a
// CPU. `limit.py` builds it, with R, EXP and SQRT defined for the precision. fit(B, Y, P, tol) does
// B fits, a multiple of 16. Y is (B, 81). P is (B, 5): the starts, which are overwritten with the
// answers. G is the lower triangle of [J r]ᵀ[J r], and L a Cholesky factor.
#include <math.h>
#include <omp.h>
#define W 16

static inline void ev(R p[5][W], R y[81][W], R G[21][W]) {
  for (int k = 0; k < 21; k++)
    for (int l = 0; l < W; l++) G[k][l] = 0;
  R is[W];
  for (int l = 0; l < W; l++) is[l] = 1 / p[3][l];
  for (int i = 0; i < 81; i++) {
#pragma omp simd
    for (int l = 0; l < W; l++) {
      R dx = (i / 9 - p[1][l]) * is[l], dy = (i % 9 - p[2][l]) * is[l], q = dx * dx + dy * dy,
        e = EXP(-(R).5 * q), a = p[0][l] * e * is[l];
      R c0 = e, c1 = a * dx, c2 = a * dy, c3 = a * q, c5 = p[0][l] * e + p[4][l] - y[i][l];
      G[0][l] += c0 * c0;
      G[1][l] += c1 * c0;
      G[2][l] += c1 * c1;
      G[3][l] += c2 * c0;
      G[4][l] += c2 * c1;
      G[5][l] += c2 * c2;
      G[6][l] += c3 * c0;
      G[7][l] += c3 * c1;
      G[8][l] += c3 * c2;
      G[9][l] += c3 * c3;
      G[10][l] += c0;
      G[11][l] += c1;
      G[12][l] += c2;
      G[13][l] += c3;
      G[14][l] += 1;
      G[15][l] += c5 * c0;
      G[16][l] += c5 * c1;
      G[17][l] += c5 * c2;
      G[18][l] += c5 * c3;
      G[19][l] += c5;
      G[20][l] += c5 * c5;
    }
  }
}

#define T(i, j) ((i) * ((i) + 1) / 2 + (j))
#define V for (int l = 0; l < W; l++)

void fit(long B, R* Y, R* P, R tol) {
#pragma omp parallel for schedule(dynamic, 16)
  for (long b = 0; b < B; b += W) {
    R p[5][W], q[5][W], y[81][W], G[21][W], G2[21][W], L[15][W], z[5][W], lam[W];
    int d[W];
    V {
      for (int i = 0; i < 81; i++) y[i][l] = Y[(b + l) * 81 + i];
      for (int i = 0; i < 5; i++) p[i][l] = P[(b + l) * 5 + i];
      lam[l] = 1e-3;
      d[l] = 0;
    }
    ev(p, y, G);
    for (int it = 0; it < 100; it++) {
      for (int j = 0; j < 5; j++)
        for (int i = j; i < 5; i++) {
          V L[T(i, j)][l] = G[T(i, j)][l] * (i == j ? 1 + lam[l] : 1);
          for (int k = 0; k < j; k++) V L[T(i, j)][l] -= L[T(i, k)][l] * L[T(j, k)][l];
          if (i == j) {
            V L[T(j, j)][l] = 1 / SQRT(L[T(j, j)][l]);
          } else
            V L[T(i, j)][l] *= L[T(j, j)][l];
        }
      for (int i = 0; i < 5; i++) {
        V z[i][l] = G[15 + i][l];
        for (int k = 0; k < i; k++) V z[i][l] -= L[T(i, k)][l] * z[k][l];
        V z[i][l] *= L[T(i, i)][l];
      }
      for (int i = 4; i >= 0; i--) {
        for (int k = i + 1; k < 5; k++) V z[i][l] -= L[T(k, i)][l] * z[k][l];
        V {
          z[i][l] *= L[T(i, i)][l];
          q[i][l] = p[i][l] - z[i][l];
        }
      }
      ev(q, y, G2);
      int all = 1, ok[W];
      V {
        ok[l] = !d[l] && G2[20][l] < G[20][l];
        d[l] |= fabs(G2[20][l] - G[20][l]) <= tol * G[20][l];
        all &= d[l];
        lam[l] *= ok[l] ? .1 : 10;
      }
      for (int k = 0; k < 21; k++) V G[k][l] = ok[l] ? G2[k][l] : G[k][l];
      for (int k = 0; k < 5; k++) V p[k][l] = ok[l] ? q[k][l] : p[k][l];
      if (all) break;
    }
    V for (int i = 0; i < 5; i++) P[(b + l) * 5 + i] = p[i][l];
  }
}
