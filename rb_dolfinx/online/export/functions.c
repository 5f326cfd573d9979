/* ---- The model ---------------------------------------------------------------------------- */

${tables}

enum { ROWS = ${rows}, LOADS = ${loads}, ENTRIES = LOADS * LOADS, WORK = ${work} };
enum { SYMMETRIC = ${symmetric} };

/* Null where the model has no bracket. */
static const Task *const tensor_task = ${tensor}, *const bracket_task = ${bracket};
static const Task *const slope_task = ${gradient};

/* The task's results at point i, or null if it is refused. */
static const double *results_at(const Task *task, const double *mu, long i, double *work)
{
    if (!task) return 0;
    FOR(p, task->parameters) work[task->at->point + p] = mu[i * task->parameters + p];
    return perform(task, work) ? work + task->at->result : 0;
}

long ${prefix}_evaluate(long n, const double *mu, double *tensor, double *lower)
{
    double work[WORK];
    for (long i = 0; i < n; i++) {
        const double *found = results_at(lower ? bracket_task : tensor_task, mu, i, work);
        if (!found || (lower && !SYMMETRIC)) return i + 1;
        FOR(r, ROWS) FOR(c, ROWS) {
            *tensor++ = found[r * LOADS + c];
            if (lower) *lower++ = found[r * LOADS + c] - found[ENTRIES + r * LOADS + c];
        }
    }
    return 0;
}

/* Some columns of the tensor, which the thermal load borders, with the bounds on their errors. */
static long columns(long n, const double *mu, int first, int count, double sign, double *values,
                    double *bound)
{
    double work[WORK];
    for (long i = 0; i < n; i++) {
        const double *found = results_at(bound ? bracket_task : tensor_task, mu, i, work);
        if (!found) return i + 1;
        FOR(r, ROWS) FOR(c, count) {
            *values++ = sign * found[r * LOADS + first + c];
            if (bound) *bound++ = entry_error(found + ENTRIES, LOADS, r, first + c);
        }
    }
    return 0;
}

long ${prefix}_bound(long n, const double *mu, double *tensor, double *bound)
{
    return columns(n, mu, 0, ROWS, 1, tensor, bound);
}

long ${prefix}_gradient(long n, const double *mu, double *gradient)
{
    double work[WORK];
    for (long i = 0; i < n; i++) {
        const double *found = results_at(slope_task, mu, i, work);
        if (!found) return i + 1;
        FOR(p, slope_task->parameters) FOR(r, ROWS) FOR(c, ROWS)
            *gradient++ = found[p * ENTRIES + r * LOADS + c];
    }
    return 0;
}

#if ${thermal} /* whether a material has a thermal expansion */
long ${prefix}_thermal_stress(long n, const double *mu, double *beta, double *bound)
{
    return columns(n, mu, ROWS, 1, -1, beta, bound);
}
#endif
