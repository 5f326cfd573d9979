/* ---- Affine sums and their Schur complements ---------------------------------------------- */

/* One group of entries of a sum. If `index` is given, term q has the weight
   weights[index[q]], or none where that index is negative. Returns whether any term had one. */
static inline int sum_group(const Sum *sum, int group, const vec *weights, const int *index,
                            vec *restrict entries)
{
    int used = 0;
    for (int part = 0; part < GROUP; part += STRIPS * TILE) {
        strip total[STRIPS];
        const vec zeros[TILE] = {ZERO};
        UNROLLED(t, STRIPS) LOAD(total[t], zeros);
        for (long s = sum->start[group]; s < sum->start[group + 1]; s++) {
            const int q = index ? index[sum->term[s]] : sum->term[s];
            const double *coefficient = sum->coefficient + GROUP * s + part;
            if (index && q < 0) continue;
            UNROLLED(t, STRIPS) ADD_NUMBERS(total[t], coefficient + TILE * t, weights[q]);
            used = 1;
        }
        UNROLLED(t, STRIPS) STORE(entries + part + TILE * t, total[t], 1);
    }
    return used;
}

static void assemble(const Sum *sum, const vec *weights, vec *restrict matrix)
{
    FOR(group, sum->groups) {
        vec entries[GROUP];
        sum_group(sum, group, weights, 0, entries);
        UNROLLED(e, GROUP) matrix[sum->place[GROUP * group + e]] = entries[e];
    }
}

/* image = sum * x, with the diagonal times `share`. Both have a column for each load. */
static void multiply(const Sum *sum, const vec *weights, const int *index, double share,
                     int rows, int loads, const vec *x, vec *restrict image)
{
    FOR(i, rows * loads) image[i] = ZERO;
    FOR(group, sum->groups) {
        vec entries[GROUP];
        if (!sum_group(sum, group, weights, index, entries)) continue;
        UNROLLED(e, GROUP) {
            const int row = sum->row[GROUP * group + e], column = sum->column[GROUP * group + e];
            const vec entry = row == column ? share * entries[e] : entries[e];
            FOR(l, loads) image[row * loads + l] += entry * x[column * loads + l];
        }
    }
}

/* product = transpose(left) * right */
static void contract(int rows, int loads, const vec *left, const vec *right, vec *product)
{
    FOR(i, loads) FOR(j, loads) {
        vec total = ZERO;
        FOR(k, rows) total += left[k * loads + i] * right[k * loads + j];
        product[i * loads + j] = total;
    }
}

static inline vec *entry_of(const Bordered *b, vec *matrix, int row, int column)
{
    if (!b->symmetric) return matrix + row * b->rows + column;
    return matrix + b->panel[row / TILE] + TILE * column + row % TILE;
}

/* The one place that says which sign a pivot must have. The padding and the border are not
   eliminated: a zero here keeps their columns out of every update. */
static inline vec inverse_pivot(const Bordered *b, int row, vec pivot, mask *ok)
{
    if (row < b->begin || row >= b->end) return ZERO;
    *ok &= pivot > 0;
    return 1 / pivot;
}

/* L D L^T in place, a panel of rows at a time. `scaled` holds the panel's rows of L D. */
static void factor_symmetric(const Bordered *b, vec *matrix, vec *restrict scaled,
                             vec *restrict inverse, vec *restrict corner, mask *ok)
{
    const int loads = b->rows - b->end;
    FOR(p, b->rows / TILE) {
        vec *own = matrix + b->panel[p];
        for (int q = b->first[p] / TILE; q <= p; q++) {
            const vec *above = matrix + b->panel[q];
            const long left = TILE * q;
            strip tile[TILE];
            UNROLLED(c, TILE) LOAD(tile[c], own + TILE * (left + c));
            for (long k = b->first[p] > b->first[q] ? b->first[p] : b->first[q]; k < left; k++) {
                strip column;
                LOAD(column, scaled + TILE * k);
                UNROLLED(r, TILE) KEEP_IN_REGISTER(ROW(column, r));
                UNROLLED(c, TILE) {
                    vec factor = above[TILE * k + c];
                    KEEP_IN_REGISTER(factor);
                    SUBTRACT(tile[c], column, factor);
                }
            }
            UNROLLED(c, TILE) {
                const long j = left + c;
                UNROLLED(d, c) SUBTRACT(tile[c], tile[d], above[TILE * (left + d) + c]);
                STORE(scaled + TILE * j, tile[c], 1);
                if (q == p) inverse[j] = inverse_pivot(b, (int)j, ROW(tile[c], c), ok);
                STORE(own + TILE * j, tile[c], inverse[j]);
            }
        }
        FOR(r, TILE) {
            const int i = TILE * p + r - b->end;
            FOR(j, i + 1)
                corner[i * loads + j] = corner[j * loads + i] = scaled[TILE * (b->end + j) + r];
        }
    }
}

/* Gaussian elimination in place. Each point chooses its own pivots. */
static void factor_general(const Bordered *b, vec *matrix, vec *inverse, vec *corner)
{
    const int n = b->rows, loads = n - b->end;
    FOR(k, b->end) {
        vec *top = matrix + k * n;
        FOR(lane, LANES) {
            vec *best = top;
            for (vec *row = top + n; row < matrix + b->end * n; row += n)
                if (fabs(LANE(row[k], lane)) > fabs(LANE(best[k], lane))) best = row;
            for (int j = k; best != top && j < n; j++) {
                const double kept = LANE(top[j], lane);
                LANE(top[j], lane) = LANE(best[j], lane);
                LANE(best[j], lane) = kept;
            }
        }
        inverse[k] = 1 / top[k];
        for (vec *row = top + n; row < matrix + n * n; row += n) {
            const vec factor = row[k] * inverse[k];
            for (int j = k + 1; j < n; j++) row[j] -= factor * top[j];
        }
    }
    FOR(i, loads) FOR(j, loads) corner[i * loads + j] = matrix[(b->end + i) * n + b->end + j];
}

/* The Schur complement of a bordered sum, or of its transpose, whose weights start at `offset`.
   It leaves the factors and the diagonal allowance in the work space. */
static void eliminate(const Bordered *b, int offset, int transposed, const Layout *at, vec *work,
                      vec *corner, mask *ok)
{
    vec *matrix = work + at->matrix, *allowance = work + at->allowance;
    assemble(b->matrix, work + at->weights + offset, matrix);
    assemble(b->slack, work + at->magnitudes + offset, allowance);
    FOR(i, b->rows) *entry_of(b, matrix, i, i) += allowance[i];
    if (b->symmetric) {
        factor_symmetric(b, matrix, work + at->scaled, work + at->inverse, corner, ok);
        return;
    }
    FOR(i, transposed ? b->rows : 0) FOR(j, i) {
        const vec kept = *entry_of(b, matrix, i, j);
        *entry_of(b, matrix, i, j) = *entry_of(b, matrix, j, i);
        *entry_of(b, matrix, j, i) = kept;
    }
    factor_general(b, matrix, work + at->inverse, corner);
}

/* The solutions [-inverse(K) F; I], from the factors that `eliminate` left. */
static void substitute(const Bordered *b, const Layout *at, vec *work, vec *x)
{
    const int loads = b->rows - b->end;
    vec *matrix = work + at->matrix;
    FOR(i, b->rows) FOR(l, loads) x[i * loads + l] = ZERO + (double)(i == b->end + l);
    for (int i = b->rows - 1; i >= b->begin; i--) {
        if (b->symmetric) {
            const vec *row = entry_of(b, matrix, i, 0);
            FOR(l, loads) {
                const vec known = x[i * loads + l];
                for (int j = b->first[i / TILE]; j < i && j < b->end; j++)
                    x[j * loads + l] -= row[TILE * j] * known;
            }
        } else if (i < b->end) {
            FOR(l, loads) {
                vec total = ZERO;
                for (int j = i + 1; j < b->rows; j++)
                    total -= matrix[i * b->rows + j] * x[j * loads + l];
                x[i * loads + l] = total * work[at->inverse + i];
            }
        }
    }
}
