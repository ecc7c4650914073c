/* A pack is a SIMD register of SKNNQP_REAL, on which C's arithmetic works lane by lane.
   A compiler without vector types gets packs of one lane. */
#ifndef SKNNQP_NMF_PACK_H
#define SKNNQP_NMF_PACK_H

#include <math.h>

#include "simd.h"

/* GCC splits a pack that is wider than its target's registers very badly, so AVX-512 cannot be a
   clone of the other kernels. It has modules of its own, imported only where they can run. */
#if defined(SKNNQP_HAVE_CLONES) && !defined(__clang__)
#define pack_wide_runs()                                                            \
    (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&     \
     __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
#else
#define pack_wide_runs() 0
#undef SKNNQP_WIDE
#endif

#ifdef SKNNQP_WIDE
#pragma GCC target("avx2,fma,avx512f,avx512dq,avx512vl,avx512bw")
#define PACK_BYTES 64
#define PACK_KERNEL __attribute__((flatten, noinline)) void
#else
#define PACK_BYTES 32
#define PACK_KERNEL SKNNQP_DISPATCHED
#endif

#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wpsabi" /* no pack crosses a call: all of these are inlined */

#define PACK_LANES ((int)(PACK_BYTES / sizeof(SKNNQP_REAL)))
typedef SKNNQP_REAL pack
    __attribute__((vector_size(PACK_BYTES), aligned(sizeof(SKNNQP_REAL)), may_alias));
typedef long long pack_bits __attribute__((vector_size(PACK_BYTES)));

/* A mask is a pack whose lanes have all bits set, or none. */
#define pack_less(a, b) ((pack)((a) < (b)))
#define pack_keep(mask, a) ((pack)((pack_bits)(mask) & (pack_bits)(a)))
#define pack_drop(mask, a) ((pack)(~(pack_bits)(mask) & (pack_bits)(a)))
#define pack_either(a, b) ((pack)((pack_bits)(a) | (pack_bits)(b)))
#define pack_prefetch(address) __builtin_prefetch(address)

static inline int pack_any(pack mask) {
    const pack_bits bits = (pack_bits)mask;
    long long any = 0;
    for (int word = 0; word < PACK_BYTES / 8; word++) any |= bits[word];
    return any != 0;
}
#define PACK_LANE(a, lane) (a)[lane]

#else

#define PACK_LANES 1
typedef SKNNQP_REAL pack;
#define pack_less(a, b) ((pack)((a) < (b)))
#define pack_keep(mask, a) ((mask) ? (a) : 0)
#define pack_drop(mask, a) ((mask) ? 0 : (a))
#define pack_either(a, b) ((a) + (b))
#define pack_prefetch(address) ((void)0)
#define pack_any(mask) ((mask) != 0)
#define PACK_LANE(a, lane) (a)

#endif

#define pack_splat(value) ((SKNNQP_REAL)(value) - (pack){0})
#define pack_load(address) (*(const pack *)(address))
#define pack_store(address, a) (*(pack *)(address) = (a))

static inline pack pack_where(pack mask, pack a, pack b) {
    return pack_either(pack_keep(mask, a), pack_drop(mask, b));
}

static inline pack pack_sqrt(pack a) {
    for (int lane = 0; lane < PACK_LANES; lane++) PACK_LANE(a, lane) = sqrt(PACK_LANE(a, lane));
    return a;
}

static inline SKNNQP_REAL pack_sum(pack a) {
#ifdef __GNUC__
    typedef SKNNQP_REAL piece __attribute__((vector_size(16)));
    const union { pack whole; piece pieces[PACK_BYTES / 16]; } cut = {a};
    piece sums = cut.pieces[0] + cut.pieces[1];
    if (PACK_BYTES == 64) sums += cut.pieces[PACK_BYTES / 16 - 2] + cut.pieces[PACK_BYTES / 16 - 1];
    SKNNQP_REAL total = 0;
    for (int lane = 0; lane < (int)(16 / sizeof(total)); lane++) total += sums[lane];
    return total;
#else
    return a;
#endif
}

#endif
