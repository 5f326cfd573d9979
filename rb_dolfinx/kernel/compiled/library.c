/* ---- What Python calls -------------------------------------------------------------------- */

#include <stddef.h>
#include <stdlib.h>

static vec *work_space(const Task *task)
{
    return aligned_alloc(64, (task->at->length * sizeof(vec) + 63) / 64 * 64);
}

/* The points from `start` to `stop` of `count`. Parameter p of point i is values[p][i * step[p]].
   The results have the shape (results, count, loads, loads). Returns whether all are accepted. */
int run_span(const Task *task, const double *const *values, const ptrdiff_t *step,
             ptrdiff_t start, ptrdiff_t stop, ptrdiff_t count, double *results)
{
    const int entries = task->loads * task->loads;
    vec *work = work_space(task);
    int accepted = work != NULL;
    for (ptrdiff_t first = start; accepted && first < stop; first += LANES) {
        const int used = stop - first < LANES ? stop - first : LANES;
        vec *point = work + task->at->point, *result = work + task->at->result;
        FOR(p, task->parameters) FOR(lane, LANES) /* idle lanes repeat the first point */
            LANE(point[p], lane) = values[p][(first + (lane < used ? lane : 0)) * step[p]];
        const mask ok = perform(task, work);
        FOR(lane, used) accepted &= LANE(ok, lane) != 0;
        FOR(r, task->results) FOR(lane, used) FOR(e, entries)
            results[(r * count + first + lane) * entries + e] = LANE(result[r * entries + e], lane);
    }
    free(work);
    return accepted;
}

/* The tensor at one point, and with a bracket its gap and its entrywise bound. */
int run_point(const Task *task, const double *point, double *results)
{
    const int m = task->loads;
    vec *work = work_space(task);
    if (!work) return 0;
    FOR(p, task->parameters) work[task->at->point + p] = ZERO + point[p];
    const mask ok = perform(task, work);
    FOR(e, task->results * m * m) results[e] = LANE(work[task->at->result + e], 0);
    if (task->results == 2)
        FOR(i, m) FOR(j, m) results[(2 * m + i) * m + j] = entry_error(results + m * m, m, i, j);
    free(work);
    return LANE(ok, 0) != 0;
}
