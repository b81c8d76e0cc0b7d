/* A type that holds one number for each of several problems, and whose arithmetic acts on them all at once.
 *
 * Cython takes it for a double, and might cast one to it, so widen every plain number with all_of. No lane reads
 * another, so a problem's answer does not depend on its neighbours. A compiler without vector types gets one lane.
 */
#if defined(__GNUC__) && !defined(__clang__)
#define N_LANES LANES
typedef double lanes __attribute__((vector_size(8 * N_LANES), aligned(8)));
/* Processors pass such a value in different ways, so it must never cross a real call. */
#define ON_LANES static inline __attribute__((always_inline)) lanes
#pragma GCC diagnostic ignored "-Wpsabi"
#else
#define N_LANES 1
typedef double lanes;
#define ON_LANES static inline lanes
#endif

/* Lanes pay only if one register holds them all. Elsewhere they give the same answers, but more slowly. */
#if defined(HAS_CLONES)
#define WHOLE_AND_WIDE __attribute__((flatten, target_clones("avx512f", "default"))) static
#define LANES_PAY __builtin_cpu_supports("avx512f")
#else
#define WHOLE_AND_WIDE static
#define LANES_PAY 0
#endif

#define LANE(x) ((double *) &(x))[l]
#define RETURN_EACH(value) \
    lanes out; _Pragma("GCC unroll 1") for (int l = 0; l < N_LANES; l++) LANE(out) = value; return out

ON_LANES all_of(double x) { RETURN_EACH(x); }
ON_LANES larger(lanes a, lanes b) { RETURN_EACH(LANE(a) > LANE(b) ? LANE(a) : LANE(b)); }
ON_LANES smaller(lanes a, lanes b) { RETURN_EACH(LANE(a) < LANE(b) ? LANE(a) : LANE(b)); }
ON_LANES root(lanes a) { RETURN_EACH(sqrt(LANE(a))); }

/* Cython cannot give a function a target, so these take in the whole of the two that it defines under these names. */
static void expand_lanes(void *batch), step_lanes(void *batch);
WHOLE_AND_WIDE void expand_widely(void *batch) { expand_lanes(batch); }
WHOLE_AND_WIDE void step_widely(void *batch) { step_lanes(batch); }
