/* What Cython cannot say: run-time dispatch, OpenMP's absence, and vectorised sums. */
#ifndef SKNNQP_SIMD_H
#define SKNNQP_SIMD_H

#include <stddef.h>

/* The return type of a hot function: it is compiled for plain x86-64, AVX2 and AVX-512, with
   all that it calls inlined, and the loader picks one. */
#ifdef SKNNQP_HAVE_CLONES
#define SKNNQP_DISPATCHED \
    __attribute__((flatten, target_clones("default", "arch=x86-64-v3", "arch=x86-64-v4"))) void
#define SKNNQP_HAS_AVX512() __builtin_cpu_supports("avx512f")
#else
#define SKNNQP_HAS_AVX512() 0
#define SKNNQP_DISPATCHED void
#endif

#ifdef _OPENMP
#include <omp.h>
#define SKNNQP_OPENMP 1
#else
#define SKNNQP_OPENMP 0
static inline int omp_get_max_threads(void) { return 1; }
static inline void omp_set_num_threads(int count) { (void)count; }
#endif

/* A compiler may not reorder a sum unless told to. Two chains hide the latency of an add. */
#define SKNNQP_DEFINE_VECTOR_LOOPS(suffix, real)                                                 \
    static inline double dot_##suffix(const real *a, const double *b, ptrdiff_t n) {             \
        const ptrdiff_t half = (n / 16) * 8;                                                     \
        double first = 0, second = 0;                                                            \
        if (half) {                                                                              \
            _Pragma("omp simd reduction(+ : first, second)")                                     \
            for (ptrdiff_t i = 0; i < half; i++) {                                               \
                first += a[i] * b[i];                                                            \
                second += a[half + i] * b[half + i];                                             \
            }                                                                                    \
        }                                                                                        \
        for (ptrdiff_t i = 2 * half; i < n; i++) first += a[i] * b[i];                           \
        return first + second;                                                                   \
    }                                                                                            \
    static inline void axpy_##suffix(double factor, const real *a, double *out, ptrdiff_t n) {   \
        _Pragma("omp simd")                                                                      \
        for (ptrdiff_t i = 0; i < n; i++) out[i] += factor * a[i];                               \
    }                                                                                            \
    /* Four rows at once read the shared vector a quarter as often. */                           \
    static inline void dot4_##suffix(const real *a, ptrdiff_t stride, const double *b,           \
                                     ptrdiff_t n, double *out) {                                 \
        double s0 = 0, s1 = 0, s2 = 0, s3 = 0;                                                   \
        _Pragma("omp simd reduction(+ : s0, s1, s2, s3)")                                        \
        for (ptrdiff_t i = 0; i < n; i++) {                                                      \
            s0 += a[i] * b[i];                                                                   \
            s1 += a[stride + i] * b[i];                                                          \
            s2 += a[2 * stride + i] * b[i];                                                      \
            s3 += a[3 * stride + i] * b[i];                                                      \
        }                                                                                        \
        out[0] = s0, out[1] = s1, out[2] = s2, out[3] = s3;                                      \
    }                                                                                            \
    static inline void axpy4_##suffix(const double *factors, const real *a, ptrdiff_t stride,    \
                                      double *out, ptrdiff_t n) {                                \
        const double f0 = factors[0], f1 = factors[1], f2 = factors[2], f3 = factors[3];         \
        _Pragma("omp simd")                                                                      \
        for (ptrdiff_t i = 0; i < n; i++)                                                        \
            out[i] += f0 * a[i] + f1 * a[stride + i] + f2 * a[2 * stride + i] +                  \
                      f3 * a[3 * stride + i];                                                    \
    }

/* out = from - a weighted sum of b's n rows of lanes; a holds rows of lanes too, or scalars. */
#define SKNNQP_LANES 16
#define SKNNQP_DEFINE_LANE_SUM(name, weight)                                                     \
    static inline void name(const double *from, const double *a, const double *b, ptrdiff_t n,   \
                            double *out) {                                                       \
        double sum[SKNNQP_LANES];                                                                \
        _Pragma("omp simd")                                                                      \
        for (int lane = 0; lane < SKNNQP_LANES; lane++) sum[lane] = from[lane];                  \
        for (ptrdiff_t i = 0; i < n; i++) {                                                      \
            _Pragma("omp simd")                                                                  \
            for (int lane = 0; lane < SKNNQP_LANES; lane++)                                      \
                sum[lane] -= weight * b[i * SKNNQP_LANES + lane];                                \
        }                                                                                        \
        _Pragma("omp simd")                                                                      \
        for (int lane = 0; lane < SKNNQP_LANES; lane++) out[lane] = sum[lane];                   \
    }

SKNNQP_DEFINE_LANE_SUM(less_products, a[i * SKNNQP_LANES + lane])
SKNNQP_DEFINE_LANE_SUM(less_multiples, a[i])
SKNNQP_DEFINE_VECTOR_LOOPS(f64, double)
SKNNQP_DEFINE_VECTOR_LOOPS(f32, float)

#endif
