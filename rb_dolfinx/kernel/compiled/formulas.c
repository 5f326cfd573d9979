/* ---- Formulas ----------------------------------------------------------------------------- */

enum { $operations };

/* These pass NaN on, as NumPy's do. */
static inline double sign_of(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }
static inline double step_of(double a) { return a >= 0 ? 1 : a < 0 ? 0 : a; }
static inline double lesser(double a, double b) { return a < b || isnan(a) ? a : b; }
static inline double greater(double a, double b) { return a > b || isnan(a) ? a : b; }

#define UNARY(f) FOR(lane, LANES) LANE(*to, lane) = f(LANE(*a, lane))
#define BINARY(f) FOR(lane, LANES) LANE(*to, lane) = f(LANE(*a, lane), LANE(*b, lane))

/* Each step rounds once, so a kink or a jump lies where NumPy finds it. */
static void run_code(const Code *code, const vec *point, vec *slots, vec *values)
{
    FOR(i, code->steps) {
        const int *step = code->code + 4 * i;
        const vec *a = slots + step[2], *b = slots + step[3];
        vec *to = slots + step[1];
        switch (step[0]) {
        case OP_NUMBER: *to = ZERO + code->numbers[i]; break;
        case OP_VARIABLE: *to = point[(int)code->numbers[i]]; break;
        case OP_ADD: *to = *a + *b; break;
        case OP_SUBTRACT: *to = *a - *b; break;
        case OP_MULTIPLY: *to = *a * *b; break;
        case OP_DIVIDE: *to = *a / *b; break;
        case OP_POWER: BINARY(pow); break;
        case OP_SQRT: UNARY(sqrt); break;
        case OP_EXP: UNARY(exp); break;
        case OP_LOG: UNARY(log); break;
        case OP_SIN: UNARY(sin); break;
        case OP_COS: UNARY(cos); break;
        case OP_TAN: UNARY(tan); break;
        case OP_ATAN: UNARY(atan); break;
        case OP_TANH: UNARY(tanh); break;
        case OP_ABS: *to = magnitude(*a); break;
        case OP_SIGN: UNARY(sign_of); break;
        case OP_STEP: UNARY(step_of); break;
        case OP_MIN: BINARY(lesser); break;
        case OP_MAX: BINARY(greater); break;
        }
    }
    FOR(i, code->outputs) values[i] = slots[code->output[i]];
}

/* Refuse a value outside its range, and move one that misses it by round-off onto its end. */
static void check_ranges(const Task *task, vec *point, mask *ok)
{
    FOR(p, task->parameters) {
        const double *limit = task->limits + 4 * p;
        *ok &= (point[p] >= limit[0]) & (point[p] <= limit[3]);
        FOR(lane, LANES)
            LANE(point[p], lane) = lesser(greater(LANE(point[p], lane), limit[1]), limit[2]);
    }
}

/* The weights of the terms, then the certificate's, then the guards, which must be positive. */
static void compute_weights(const Task *task, vec *work, mask *ok)
{
    const Layout *at = task->at;
    const int count = task->weights->outputs;
    vec *weights = work + at->weights;
    mask valid = *ok;
    run_code(task->weights, work + at->point, work + at->slots, weights);
    FOR(q, count) {
        valid &= is_finite(weights[q]);
        work[at->magnitudes + q] = magnitude(weights[q]);
    }
    FOR(g, task->guards) valid &= weights[count - 1 - g] > 0;
    *ok = valid;
}

/* The chain rule, and where that is not finite the rule of leading orders. */
static void compute_slopes(const Task *task, vec *work, mask *ok)
{
    const Derivatives *rules = task->derivatives;
    const int count = rules->chain_rule->outputs;
    vec *point = work + task->at->point, *slots = work + task->at->slots;
    vec *slopes = work + task->at->slopes, *others = slopes + count;
    mask finite = is_finite(ZERO);
    int everywhere = 1;
    run_code(rules->chain_rule, point, slots, slopes);
    FOR(s, count) finite &= is_finite(slopes[s]);
    FOR(lane, LANES) everywhere &= LANE(finite, lane) != 0;
    if (everywhere) return;
    if (rules->by_orders) {
        run_code(rules->by_orders, point, slots, others);
        FOR(s, count) FOR(lane, LANES)
            if (!isfinite(LANE(slopes[s], lane))) LANE(slopes[s], lane) = LANE(others[s], lane);
    }
    FOR(s, count) *ok &= is_finite(slopes[s]);
}
