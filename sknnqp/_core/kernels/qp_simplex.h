/* The pass over the targets, which is bound by memory. */
#ifndef SKNNQP_QP_SIMPLEX_H
#define SKNNQP_QP_SIMPLEX_H

#include <stddef.h>

/* Into the second-level cache: a group of targets would push the solve out of the first. */
#ifdef __GNUC__
#define prefetch(address) __builtin_prefetch(address, 0, 2)
#else
#define prefetch(address) ((void)(address))
#endif

/* Four rows' products with b, and then b's square. */
static inline void dot4_and_square(const double *a, ptrdiff_t stride, const double *b, ptrdiff_t n,
                                   double *out) {
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0, square = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3, square)
    for (ptrdiff_t i = 0; i < n; i++) {
        s0 += a[i] * b[i];
        s1 += a[stride + i] * b[i];
        s2 += a[2 * stride + i] * b[i];
        s3 += a[3 * stride + i] * b[i];
        square += b[i] * b[i];
    }
    out[0] = s0, out[1] = s1, out[2] = s2, out[3] = s3, out[4] = square;
}

#endif
