/* ---- Vectors and tables ------------------------------------------------------------------- */

#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The bracket and the checks need IEEE arithmetic: compile without fast-math."
#endif

#define LANES $lanes /* points that are computed side by side */
#define TILE $tile /* rows that are eliminated together */
#define GROUP $group /* entries that are summed together */
/* Processors with narrower vectors have too few registers for a whole group. */
#define ACCUMULATORS (LANES == 2 || LANES == 4 ? GROUP / 2 : GROUP)

/* A vec holds one number for each point, and a mask one truth. */
#if LANES > 1
typedef double vec __attribute__((vector_size(8 * LANES)));
typedef __typeof__((vec){0} > 0) mask;
#define LANE(v, lane) (v)[lane]
#else
typedef double vec;
typedef int mask;
#define LANE(v, lane) (v)
#endif

#define FOR(i, count) for (int i = 0; i < (count); i++)
#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)
#define UNROLLED(i, count) _Pragma("GCC unroll 16") FOR(i, count)
#else
#define UNROLLED(i, count) FOR(i, count)
#endif

/* With one lane, compilers vectorize a group only if it ends in stores that they cannot move. */
#if LANES == 1 && defined(__GNUC__)
#define GROUP_FUNCTION static __attribute__((noinline))
#else
#define GROUP_FUNCTION static inline
#endif

/* GCC would load an operand again for each product, and the loads would set the pace. */
#if LANES > 1 && defined(__AVX512F__)
#define KEEP_IN_REGISTER(v) __asm__("" : "+v"(v))
#else
#define KEEP_IN_REGISTER(v) (void)0
#endif

static const vec ZERO = {0};

static inline mask is_finite(vec v) { return v * 0 == 0; }

static inline vec magnitude(vec v)
{
    FOR(lane, LANES) LANE(v, lane) = fabs(LANE(v, lane));
    return v;
}

/* The records of rb_dolfinx/kernel/compiled/tables.py, which says what their fields mean. */

typedef struct {
    int steps, outputs;
    const int *code, *output;
    const double *numbers;
} Code;

typedef struct {
    int groups;
    const int *start, *term, *row, *column, *place;
    const double *coefficient;
} Sum;

typedef struct {
    int terms, symmetric, begin, end, rows;
    const int *first, *panel;
    const Sum *matrix, *slack;
} Bordered;

typedef struct {
    int rank;
    const Sum *matrix, *errors;
} Residual;

typedef struct {
    const int *output;
    const Code *chain_rule, *by_orders;
} Derivatives;

typedef struct {
    int point, slots, weights, magnitudes, allowance, matrix, scaled, inverse;
    int x, z, image, missed, slopes, spare, result, length;
} Layout;

typedef struct {
    int parameters, loads, guards, results;
    double scale, interpolation_error;
    const double *limits;
    const Code *weights;
    const Bordered *primal, *dual;
    const Residual *residual, *adjoint;
    const Derivatives *derivatives;
    const Layout *at;
} Task;
