/* ---- Vectors and tables ------------------------------------------------------------------- */

#include <math.h>

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The bracket and the checks need IEEE arithmetic: compile without fast-math."
#endif

#define LANES $lanes /* points that are computed side by side */
#define TILE $tile /* rows that are eliminated together */
#define GROUP $group /* entries that are summed together */
/* The strips that are summed at once. Narrower vectors have too few registers for a whole group. */
#define STRIPS (GROUP / TILE / (LANES == 2 || LANES == 4 ? 2 : 1))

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

static const vec ZERO = {0};
static const double TINY = $tiny;

static inline mask is_finite(vec v) { return v * 0 == 0; }

static inline vec magnitude(vec v)
{
    FOR(lane, LANES) LANE(v, lane) = fabs(LANE(v, lane));
    return v;
}

/* A strip is TILE vecs. For a single point, it is the strip that fills a vector register. */
#if LANES == 1 && defined(__GNUC__) && defined(__AVX__)
typedef double strip __attribute__((vector_size(8 * TILE), aligned(8), may_alias));
#define ROW(s, r) (s)[r]
#define LOAD(s, from) (s) = *(const strip *)(from)
#define STORE(to, s, factor) *(strip *)(to) = (s) * (factor)
#define SUBTRACT(s, other, factor) (s) -= (other) * (factor)
#define ADD_NUMBERS(s, from, factor) (s) += *(const strip *)(from) * (factor)
#else
typedef struct { vec row[TILE]; } strip;
#define ROW(s, r) (s).row[r]
#define LOAD(s, from) UNROLLED(r, TILE) ROW(s, r) = (from)[r]
#define STORE(to, s, factor) UNROLLED(r, TILE) (to)[r] = ROW(s, r) * (factor)
#define SUBTRACT(s, other, factor) UNROLLED(r, TILE) ROW(s, r) -= ROW(other, r) * (factor)
#define ADD_NUMBERS(s, from, factor) UNROLLED(r, TILE) ROW(s, r) += (from)[r] * (factor)
#endif

/* GCC would load an operand again for each product, and the loads would set the pace. */
#if LANES > 1 && defined(__AVX512F__)
#define KEEP_IN_REGISTER(v) __asm__("" : "+v"(v))
#else
#define KEEP_IN_REGISTER(v) (void)0
#endif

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
    int parameters, loads, oversampled, guards, results;
    double scale, interpolation_error;
    const double *limits;
    const Code *weights;
    const Bordered *primal, *dual;
    const Residual *residual, *adjoint;
    const Derivatives *derivatives;
    const Layout *at;
} Task;
