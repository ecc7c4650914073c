/* The positive and negative parts of a symmetric matrix times a vector, from its upper triangle. */
#ifndef SKNNQP_MULTIPLICATIVE_ROWS_H
#define SKNNQP_MULTIPLICATIVE_ROWS_H

#include <stddef.h>

/* One entry serves its row's sums and, by symmetry, its column's. */
#define SKNNQP_SPLIT_ENTRY(r)                              \
    {                                                      \
        const double entry = rows[r * n + j];              \
        const double plus = entry > 0 ? entry : 0;         \
        const double minus = plus - entry;                 \
        plus##r += plus * x[j], minus##r += minus * x[j];  \
        column_plus += plus * x##r;                        \
        column_minus += minus * x##r;                      \
    }

/* Add the share of rows i to i + 3, right of their own square on the diagonal. */
static inline void split_four_rows(const double *matrix, ptrdiff_t n, ptrdiff_t i, const double *x,
                                   double *positive, double *negative) {
    const double *rows = matrix + i * n;
    const double x0 = x[i], x1 = x[i + 1], x2 = x[i + 2], x3 = x[i + 3];
    double plus0 = 0, plus1 = 0, plus2 = 0, plus3 = 0;
    double minus0 = 0, minus1 = 0, minus2 = 0, minus3 = 0;
#pragma omp simd reduction(+ : plus0, plus1, plus2, plus3, minus0, minus1, minus2, minus3)
    for (ptrdiff_t j = i + 4; j < n; j++) {
        double column_plus = positive[j], column_minus = negative[j];
        SKNNQP_SPLIT_ENTRY(0) SKNNQP_SPLIT_ENTRY(1) SKNNQP_SPLIT_ENTRY(2) SKNNQP_SPLIT_ENTRY(3)
        positive[j] = column_plus, negative[j] = column_minus;
    }
    positive[i] += plus0, positive[i + 1] += plus1, positive[i + 2] += plus2, positive[i + 3] += plus3;
    negative[i] += minus0, negative[i + 1] += minus1;
    negative[i + 2] += minus2, negative[i + 3] += minus3;
}

/* Add the share of the square on the diagonal from start to stop. */
static inline void split_square(const double *matrix, ptrdiff_t n, ptrdiff_t start, ptrdiff_t stop,
                                const double *x, double *positive, double *negative) {
    for (ptrdiff_t j = start; j < stop; j++) {
        const double factor = x[j];
#pragma omp simd
        for (ptrdiff_t i = start; i < stop; i++) {
            const double entry = matrix[j * n + i], plus = entry > 0 ? entry : 0;
            positive[i] += plus * factor, negative[i] += (plus - entry) * factor;
        }
    }
}

#endif
