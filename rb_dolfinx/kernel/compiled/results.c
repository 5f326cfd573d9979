/* ---- The tensor, its bracket and its gradient --------------------------------------------- */

static const double YOUNG = $young, GAP_ROUND_OFF = $gap_round_off;
static const double CROSSING_ROUND_OFF = $crossing_round_off;

static inline int border(const Task *task) { return task->primal->rows - task->primal->end; }

/* The tensor minus the complementary energy of the fluxes. */
static void flux_gap(const Task *task, vec *work, const vec *tensor, vec *gap, mask *ok)
{
    const Layout *at = task->at;
    const int m = border(task);
    vec *slack = work + at->spare;
    FOR(i, m) slack[i] = work[at->allowance + task->primal->end + i];
    eliminate(task->dual, task->primal->terms, 0, at, work, gap, ok);
    FOR(i, m * m) gap[i] += tensor[i];
    FOR(i, m) gap[i * m + i] += slack[i];
}

/* The squared dual norm of the residual of x, over the coercivity constant. */
static void residual_gap(const Task *task, const Residual *residual, vec *work, const vec *x,
                         vec *gap)
{
    const Layout *at = task->at;
    const Bordered *b = task->primal;
    const int m = border(task);
    const vec alpha = work[at->weights + b->terms];
    vec *image = work + at->image, *missed = work + at->missed;
    multiply(residual->matrix, work + at->weights, 0, 1, residual->rank, m, x, image);
    contract(residual->rank, m, image, image, gap);
    FOR(i, m * m) gap[i] = (1 + YOUNG) * gap[i] / alpha;
    assemble(residual->errors, work + at->magnitudes, missed);
    for (int k = b->begin; k < b->rows; k++) {
        const vec square = (double)(b->rows - b->begin) * (missed[k] * missed[k]);
        const vec weight = 2 * work[at->allowance + k] + (1 + 1 / YOUNG) * square / alpha;
        FOR(i, m) FOR(j, m) gap[i * m + j] += x[k * m + i] * weight * x[k * m + j];
    }
    FOR(i, m) gap[i * m + i] *= 1 + GAP_ROUND_OFF;
}

/* Without symmetry the gap is diagonal: the larger of the problem's and its adjoint's. With
   oversampling, the gradients have the problem's, and the other loads the adjoint's. */
static void join_adjoint_gap(const Task *task, vec *work, vec *gap)
{
    const int m = border(task);
    vec *other = work + task->at->spare;
    residual_gap(task, task->adjoint, work, work + task->at->z, other);
    FOR(i, m) FOR(j, m) {
        const int d = task->oversampled, e = i * m + j;
        if (!d) gap[e] = larger(gap[e], other[e]) * (double)(i == j);
        else if (i >= d || j >= d) gap[e] = other[e] * (double)(i >= d && j >= d);
    }
}

/* Refuse a gap that is not positive semidefinite up to round-off. */
static void check_order(int m, const vec *tensor, const vec *gap, vec *rows, mask *ok)
{
    FOR(i, m * m) rows[i] = gap[i];
    FOR(k, m) {
        const vec pad = CROSSING_ROUND_OFF * magnitude(tensor[k * m + k]) + TINY;
        const vec pivot = rows[k * m + k] + pad;
        *ok &= pivot > 0;
        for (int i = k + 1; i < m; i++) {
            const vec factor = rows[k * m + i] / pivot;
            for (int j = i; j < m; j++) rows[i * m + j] -= factor * rows[k * m + j];
        }
    }
}

static void compute_gap(const Task *task, vec *work, const vec *tensor, vec *gap, mask *ok)
{
    const int m = border(task);
    if (task->dual) flux_gap(task, work, tensor, gap, ok);
    if (task->residual) residual_gap(task, task->residual, work, work + task->at->x, gap);
    if (task->adjoint) join_adjoint_gap(task, work, gap);
    if (task->oversampled)
        FOR(i, m) FOR(j, m)
            gap[i * m + j] += task->interpolation_error * gradient_sign(task->oversampled, i, j) *
                              (tensor[i * m + j] + tensor[j * m + i]);
    else if (task->primal->symmetric)
        FOR(i, m * m) gap[i] += 2 * task->interpolation_error * tensor[i];
    else
        FOR(i, m) gap[i * m + i] += task->interpolation_error * tensor[i * m + i];
}

/* For each parameter, transpose(z) * (the slope of the matrix) * x. */
static void differentiate(const Task *task, vec *work, vec *result, mask *ok)
{
    const Layout *at = task->at;
    const Bordered *b = task->primal;
    const int m = border(task);
    const vec *x = work + at->x, *z = b->symmetric ? x : work + at->z;
    vec *image = work + at->image, *part = work + at->spare;
    compute_slopes(task, work, ok);
    FOR(p, task->parameters) {
        /* A symmetric sum holds one triangle, which gives half of the result. */
        multiply(b->matrix, work + at->slopes, task->derivatives->output + p * b->terms,
                 b->symmetric ? 0.5 : 1, b->rows, m, x, image);
        contract(b->rows, m, z, image, part);
        FOR(i, m) FOR(j, m) {
            const vec mirrored = b->symmetric ? part[j * m + i] : ZERO;
            result[(p * m + i) * m + j] = task->scale * (part[i * m + j] + mirrored);
        }
    }
}

/* Turn the results for the loads into those for their quotient, in place. */
static void take_quotient(const Task *task, const Quotient *q, vec *result, mask *ok)
{
    const int d = task->loads, m = 3 * d;
    FOR(i, d) FOR(j, d) *ok &= is_finite(q->tensor[i][j]);
    if (task->derivatives) {
        FOR(p, task->parameters) quotient_slope(d, q, result + p * m * m, result + p * d * d);
        return;
    }
    FOR(i, d) FOR(j, d) result[i * d + j] = q->tensor[i][j];
    if (task->results == 2) quotient_gap(d, q, result + m * m, result + d * d);
}

/* From the point in the work space to the task's results there: the tensor, or the tensor and
   the gap below it, or the slopes of the tensor. Returns which points are accepted. */
static mask perform(const Task *task, vec *work)
{
    const Layout *at = task->at;
    const Bordered *b = task->primal;
    const int m = border(task);
    vec *result = work + at->result, *gap = result + m * m;
    mask ok = is_finite(ZERO);
    if (task->limits) check_ranges(task, work + at->point, &ok);
    compute_weights(task, work, &ok);
    eliminate(b, 0, 0, at, work, result, &ok);
    Quotient quotient;
    if (task->loads < m) form_quotient(task->loads, result, &quotient);
    if (task->residual || task->derivatives) {
        substitute(b, at, work, work + at->x);
        if (!b->symmetric) {
            eliminate(b, 0, 1, at, work, work + at->spare, &ok);
            substitute(b, at, work, work + at->z);
        }
    }
    if (task->derivatives) {
        differentiate(task, work, result, &ok);
    } else {
        const int bracket = task->dual || task->residual;
        if (bracket) compute_gap(task, work, result, gap, &ok);
        FOR(i, m * m) result[i] *= task->scale;
        if (bracket) check_order(m, result, gap, work + at->spare, &ok);
    }
    FOR(i, task->results * m * m) ok &= is_finite(result[i]);
    if (task->loads < m) take_quotient(task, &quotient, result, &ok);
    return ok;
}

/* The bound on the error of one entry of the tensor. */
static double entry_error(const double *gap, int m, int i, int j)
{
    return sqrt(fabs(gap[i * m + i])) * sqrt(fabs(gap[j * m + j]));
}
