/* ---- The tensor of an oversampled cell ---------------------------------------------------- */

/* This follows rb_dolfinx/kernel/quotient.py. There are 3 d loads, and d is 2 or 3. */
typedef struct {
    vec tensor[3][3], inverse[3][3];
} Quotient;

static void form_quotient(int d, const vec *energies, Quotient *q)
{
    vec mean[3][3], determinant = ZERO;
    FOR(i, 3) FOR(j, 3)
        mean[i][j] = i < d && j < d ? energies[(2 * d + i) * 3 * d + j] : ZERO + (double)(i == j);
    FOR(i, 3) FOR(j, 3) {
        const vec *next = mean[(j + 1) % 3], *last = mean[(j + 2) % 3];
        const int k = (i + 1) % 3, l = (i + 2) % 3;
        q->inverse[i][j] = next[k] * last[l] - next[l] * last[k];
    }
    FOR(k, 3) determinant += mean[0][k] * q->inverse[k][0];
    FOR(i, 3) FOR(j, 3) q->inverse[i][j] /= determinant;
    FOR(i, d) FOR(j, d) {
        q->tensor[i][j] = ZERO;
        FOR(k, d) q->tensor[i][j] += energies[(d + i) * 3 * d + k] * q->inverse[k][j];
    }
}

/* One column of a matrix on the loads, under the load whose work is: flux - tensor * gradient. */
static inline vec dual_entry(int d, const Quotient *q, const vec *matrix, int row, int column)
{
    vec entry = matrix[(d + row) * 3 * d + column];
    FOR(k, d) entry -= q->tensor[row][k] * matrix[(2 * d + k) * 3 * d + column];
    return entry;
}

static inline vec root(vec v)
{
    FOR(lane, LANES) LANE(v, lane) = sqrt(fabs(LANE(v, lane)));
    return v;
}

static inline vec larger(vec v, vec w)
{
    FOR(lane, LANES) LANE(v, lane) = greater(LANE(v, lane), LANE(w, lane));
    return v;
}

/* The diagonal gap of the tensor from that of the loads; infinite where no bound is known. */
static void quotient_gap(int d, const Quotient *q, const vec *gap, vec *result)
{
    vec rows[3], columns[3], a = ZERO, b = ZERO, feedback = ZERO;
    FOR(i, d) {
        vec row = dual_entry(d, q, gap, i, d + i), column = ZERO;
        FOR(k, d) row -= q->tensor[i][k] * dual_entry(d, q, gap, i, 2 * d + k);
        FOR(k, d) FOR(l, d) column += q->inverse[k][i] * gap[k * 3 * d + l] * q->inverse[l][i];
        rows[i] = root(row);
        columns[i] = root(column);
        feedback += columns[i] * root(gap[(2 * d + i) * (3 * d + 1)]);
        const vec scale = root(magnitude(q->tensor[i][i]) + TINY);
        a = larger(a, rows[i] / scale + TINY);
        b = larger(b, columns[i] / scale + TINY);
    }
    FOR(i, d * d) result[i] = ZERO;
    FOR(i, d) {
        vec width = larger(rows[i] / a * rows[i] * b, columns[i] / b * columns[i] * a);
        width /= 1 - feedback;
        FOR(lane, LANES) if (!(LANE(feedback, lane) < 1)) LANE(width, lane) = HUGE_VAL;
        result[i * d + i] = width;
    }
}

/* The slope of the tensor from that of the energies. The two arrays may overlap. */
static void quotient_slope(int d, const Quotient *q, const vec *slope, vec *result)
{
    vec part[3][3];
    FOR(i, d) FOR(k, d) part[i][k] = dual_entry(d, q, slope, i, k);
    FOR(i, d) FOR(j, d) {
        result[i * d + j] = ZERO;
        FOR(k, d) result[i * d + j] += part[i][k] * q->inverse[k][j];
    }
}

/* The sign that turns an entry of the energies into that of the responses' gradients. */
static inline double gradient_sign(int d, int i, int j)
{
    return (i < 2 * d && j < 2 * d) - (i >= 2 * d && j >= 2 * d);
}
