/* A pack is a SIMD register of SKNNQP_REAL, on which C's arithmetic works lane by lane.
   A compiler without vector types gets packs of one lane. */
#ifndef SKNNQP_NMF_PACK_H
#define SKNNQP_NMF_PACK_H

#include <math.h>

#if defined(__GNUC__) && !defined(SKNNQP_ONE_LANE)
#pragma GCC diagnostic ignored "-Wpsabi" /* no pack crosses a call: all of these are inlined */

#define PACK_LANES ((int)(32 / sizeof(SKNNQP_REAL)))
typedef SKNNQP_REAL pack __attribute__((vector_size(32), aligned(sizeof(SKNNQP_REAL)), may_alias));
typedef long long pack_bits __attribute__((vector_size(32)));

/* A mask is a pack whose lanes have all bits set, or none. */
#define pack_less(a, b) ((pack)((a) < (b)))
#define pack_keep(mask, a) ((pack)((pack_bits)(mask) & (pack_bits)(a)))
#define pack_drop(mask, a) ((pack)(~(pack_bits)(mask) & (pack_bits)(a)))
#define pack_either(a, b) ((pack)((pack_bits)(a) | (pack_bits)(b)))
#define pack_prefetch(address) __builtin_prefetch(address)

static inline int pack_any(pack mask) {
    const pack_bits bits = (pack_bits)mask;
    return (bits[0] | bits[1] | bits[2] | bits[3]) != 0;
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
    SKNNQP_REAL even = 0, odd = 0;
    if (PACK_LANES == 1) return PACK_LANE(a, 0);
    even = PACK_LANE(a, 0), odd = PACK_LANE(a, 1);
    for (int lane = 2; lane < PACK_LANES; lane += 2)
        even += PACK_LANE(a, lane), odd += PACK_LANE(a, lane + 1);
    return even + odd;
}

#endif
