/* The three passes of a preconditioned step of conjugate gradients. It follows transform.c.

   The preconditioner is T D T, with the transforms T and the inverse D of a homogeneous cell's
   symbol. Each pass does all it can to a few planes or lines while they are in the cache.

   Defined before this file:
     DIM, COMPONENTS  of space, and of the unknown                                               */

typedef Real Narrow __attribute__((vector_size(sizeof(Real) * LANES), aligned(sizeof(Real))));
#define AT(pointer) (*(Vector *)(pointer))

/* A spectrum is spectrum[plane][component][column] of Wides. The first rows × wides columns hold
   the rows of a plane, padded with zeros. */
typedef struct {
    long first_plane, planes, rows, wides, columns;
    const long (*kinds)[DIM];
    Complex *work; /* two of the longest period, and COMPONENTS of the longest padded line */
    long longest;
    Axis axes[DIM];
} Plan;

INLINED Wide *row_of(const Plan *plan, Wide *spectrum, long component, long row)
{
    long plane = row / plan->rows;
    return spectrum + (plane * COMPONENTS + component) * plan->columns + row % plan->rows * plan->wides;
}

INLINED long start_of(const Plan *plan, long component, long row)
{
    long plane = row / plan->rows;
    return ((plane * COMPONENTS + component) * plan->rows + row % plan->rows) * plan->axes[DIM - 1].nodes;
}

/* Whether a face holds a whole row. Its residual is a reaction, which would drown the round-off
   of the rows that share its FFT. */
INLINED int is_held(const Plan *plan, long component, long row)
{
    const long place[] = {plan->first_plane + row / plan->rows, row % plan->rows};
    for (int axis = 0; axis < DIM - 1; axis++)
        if (plan->kinds[component][axis] == SINE && place[axis] % plan->axes[axis].period == 0)
            return 1;
    return 0;
}

/* Enough planes to fill the lanes several times. */
INLINED long batch_of(const Plan *plan) { return 1 + (4 * WIDTH - 1) / plan->rows; }

/* The transforms within some planes. A last block that is not full repeats one of its lines. */
static void transform_planes(const Plan *plan, Wide *spectrum, long c, long first, long stop)
{
    const long end = stop * plan->rows, columns = (stop - first) * plan->wides;
    for (long row = first * plan->rows; row < end; row += 2 * WIDTH) {
        Wide *rows[2 * WIDTH];
        for (long i = 0; i < 2 * WIDTH; i++)
            rows[i] = row + i < end ? row_of(plan, spectrum, c, row + i) : rows[0];
        transform_rows(plan->axes + DIM - 1, plan->kinds[c][DIM - 1], rows, plan->wides,
                       (Wide *)(plan->work + 2 * plan->longest), plan->work);
    }
    for (long column = 0; DIM == 3 && column < columns; column += 2) {
        Wide *pair[2];
        for (long i = 0; i < 2; i++) {
            long own = column + i < columns ? column + i : column;
            pair[i] = row_of(plan, spectrum, c, (first + own / plan->wides) * plan->rows) + own % plan->wides;
        }
        Lines lines = {pair[0], pair[1], plan->wides};
        transform(plan->axes + 1, plan->kinds[c][1], lines, lines, plan->work);
    }
}

/* residual -= step image; then the transforms of gain × residual within each plane. */
double descend(const Plan *plan, double step, const double *image, double *residual, double gain,
               Wide *spectrum)
{
    const long length = plan->axes[DIM - 1].nodes;
    for (long first = 0, stop; first < plan->planes; first = stop) {
        stop = first + batch_of(plan) < plan->planes ? first + batch_of(plan) : plan->planes;
        for (long c = 0; c < COMPONENTS; c++) {
            for (long row = first * plan->rows; row < stop * plan->rows; row++) {
                Real *out = (Real *)row_of(plan, spectrum, c, row);
                double *own = residual + start_of(plan, c, row);
                const double *change = image + (own - residual);
                const double scale = is_held(plan, c, row) ? 0 : gain;
                long k = 0;
                ((Wide *)out)[plan->wides - 1] = (Wide){0};
                for (; k + LANES <= length; k += LANES)
                    *(Narrow *)(out + k) =
                        __builtin_convertvector(scale * (AT(own + k) -= step * AT(change + k)), Narrow);
                for (; k < length; k++)
                    out[k] = scale * (own[k] -= step * change[k]);
            }
            transform_planes(plan, spectrum, c, first, stop);
        }
    }
    return 0;
}

/* Solves with a symbol by elimination, and returns load · solution. A zero pivot gives zero. */
INLINED Wide solve_symbol(const Real weights[3][COMPONENTS][COMPONENTS], const Wide factors[3],
                          Wide *first, long stride)
{
    Wide symbol[COMPONENTS][COMPONENTS], inverse[COMPONENTS], values[COMPONENTS], energy = {0};
    UNROLLED for (int i = 0; i < COMPONENTS; i++) {
        values[i] = first[i * stride];
        UNROLLED for (int j = i; j < COMPONENTS; j++)
            symbol[i][j] = weights[0][i][j] * factors[0] + weights[1][i][j] * factors[1]
                         + weights[2][i][j] * factors[2];
    }
    UNROLLED for (int k = 0; k < COMPONENTS; k++) {
        inverse[k] = (Wide)((Mask)(1 / symbol[k][k]) & (Mask)(symbol[k][k] > 0));
        energy += values[k] * inverse[k] * values[k];
        UNROLLED for (int i = k + 1; i < COMPONENTS; i++) {
            Wide ratio = symbol[k][i] * inverse[k];
            UNROLLED for (int j = i; j < COMPONENTS; j++)
                symbol[i][j] -= ratio * symbol[k][j];
            values[i] -= ratio * values[k];
        }
    }
    UNROLLED for (int k = COMPONENTS - 1; k >= 0; k--) {
        UNROLLED for (int j = k + 1; j < COMPONENTS; j++)
            values[k] -= symbol[k][j] * values[j];
        first[k * stride] = values[k] *= inverse[k];
    }
    return energy;
}

/* The transform along y0, the division by the symbol, and that transform again, for `count`
   columns from `offset` on. It returns their share of residual · preconditioned residual.

   The symbol is a sum of three `factors` of the last frequency, with weights[row][plane]. */
double divide(const Plan *plan, long offset, long count,
              const Real (*weights)[3][COMPONENTS][COMPONENTS], const Wide (*factors)[3],
              Wide *spectrum)
{
    const long planes = plan->axes[0].nodes, used = plan->rows * plan->wides - offset;
    const long end = count < used ? count : used, stride = COMPONENTS * count;
    Wide *const lines = (Wide *)(plan->work + 2 * plan->longest);
    double product = 0;
    for (long column = 0; column < end; column += 2) {
        const long next = column + 1 < end;
        Lines stored[COMPONENTS], cached[COMPONENTS];
        for (long c = 0; c < COMPONENTS; c++) {
            Wide *own = spectrum + c * count + column;
            stored[c] = (Lines){own, own + next, stride};
            cached[c] = (Lines){lines + 2 * c * planes, lines + (2 * c + next) * planes, 1};
            transform(plan->axes, plan->kinds[c][0], stored[c], cached[c], plan->work);
        }
        for (long i = 0; i <= next; i++) {
            const long row = (offset + column + i) / plan->wides, w = (offset + column + i) % plan->wides;
            Wide energy = {0};
            for (long plane = 0; plane < planes; plane++) {
                UNROLLED for (int c = 0; c < COMPONENTS; c++)
                    __builtin_prefetch(stored[c].first + plane * stride + 2 + i, 1, 2);
                energy += solve_symbol(weights[row * planes + plane], factors[w],
                                       lines + i * planes + plane, 2 * planes);
            }
            for (int lane = 0; lane < WIDTH; lane++)
                product += energy[lane];
        }
        for (long c = 0; c < COMPONENTS; c++)
            transform(plan->axes, plan->kinds[c][0], cached[c], stored[c], plan->work);
    }
    return product;
}

/* The transforms within each plane; solution += step direction; and then
   direction = keep direction + the transformed spectrum / gain. */
double turn(const Plan *plan, double step, double keep, double gain, Wide *spectrum,
            double *direction, double *solution)
{
    const long length = plan->axes[DIM - 1].nodes;
    for (long first = 0, stop; first < plan->planes; first = stop) {
        stop = first + batch_of(plan) < plan->planes ? first + batch_of(plan) : plan->planes;
        for (long c = 0; c < COMPONENTS; c++) {
            transform_planes(plan, spectrum, c, first, stop);
            for (long row = first * plan->rows; row < stop * plan->rows; row++) {
                Real *fresh = (Real *)row_of(plan, spectrum, c, row);
                /* Held nodes have round-off from the lines that shared their FFT. */
                const double loss = is_held(plan, c, row) ? 0 : 1 / gain;
                if (plan->kinds[c][DIM - 1] == SINE)
                    fresh[0] = fresh[length - 1] = 0;
                double *own = direction + start_of(plan, c, row), *total = solution + (own - direction);
                long k = 0;
                for (; k + LANES <= length; k += LANES) {
                    Vector old = AT(own + k);
                    AT(total + k) += step * old;
                    AT(own + k) = keep * old + loss * __builtin_convertvector(*(Narrow *)(fresh + k), Vector);
                }
                for (; k < length; k++) {
                    total[k] += step * own[k];
                    own[k] = keep * own[k] + loss * fresh[k];
                }
            }
        }
    }
    return 0;
}
