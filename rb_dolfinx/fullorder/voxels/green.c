/* The passes of preconditioned conjugate gradients, fused so that each vector is read once.

   Defined before this file:
     COMPONENTS  of the unknown
     Real        the type in which the transforms work                                           */

typedef Real Reals __attribute__((vector_size(sizeof(Real) * LANES), aligned(sizeof(Real))));

#define AT(pointer) (*(Vector *)(pointer))
#define WIDENED(pointer) __builtin_convertvector(*(const Reals *)(pointer), Vector)
#define NARROWED(values) __builtin_convertvector(values, Reals)

/* residual -= step image, and `copy` gets the result. */
double descend(long length, double step, const double *image, double *residual, Real *copy)
{
    long k = 0;
    for (; k + LANES <= length; k += LANES)
        *(Reals *)(copy + k) = NARROWED(AT(residual + k) -= step * AT(image + k));
    for (; k < length; k++)
        copy[k] = residual[k] -= step * image[k];
    return 0;
}

double dot(long length, const Real *left, const Real *right)
{
    Vector sums = {0};
    double sum = 0;
    long k = 0;
    for (; k + LANES <= length; k += LANES)
        sums += WIDENED(left + k) * WIDENED(right + k);
    for (; k < length; k++)
        sum += (double)left[k] * right[k];
    for (int lane = 0; lane < LANES; lane++)
        sum += sums[lane];
    return sum;
}

/* solution += step direction, then direction = fresh + keep direction. */
double turn(long length, double step, double keep, const Real *fresh, double *direction,
            double *solution)
{
    long k = 0;
    for (; k + LANES <= length; k += LANES) {
        AT(solution + k) += step * AT(direction + k);
        AT(direction + k) = WIDENED(fresh + k) + keep * AT(direction + k);
    }
    for (; k < length; k++) {
        solution[k] += step * direction[k];
        direction[k] = fresh[k] + keep * direction[k];
    }
    return 0;
}

/* Solves with the symbol at some frequencies, by elimination. A zero pivot gives zero. */
static inline __attribute__((always_inline)) void
solve_symbol(const double weights[3][COMPONENTS][COMPONENTS], const double *factors, long padded,
             Vector values[COMPONENTS])
{
    typedef int64_t Mask __attribute__((vector_size(8 * LANES)));
    Vector symbol[COMPONENTS][COMPONENTS], inverse[COMPONENTS];
    UNROLLED for (int i = 0; i < COMPONENTS; i++)
        UNROLLED for (int j = i; j < COMPONENTS; j++)
            symbol[i][j] = weights[0][i][j] * AT(factors) + weights[1][i][j] * AT(factors + padded)
                         + weights[2][i][j] * AT(factors + 2 * padded);
    UNROLLED for (int k = 0; k < COMPONENTS; k++) {
        inverse[k] = (Vector)((Mask)(1 / symbol[k][k]) & (Mask)(symbol[k][k] > 0));
        UNROLLED for (int i = k + 1; i < COMPONENTS; i++) {
            Vector ratio = symbol[k][i] * inverse[k];
            UNROLLED for (int j = i; j < COMPONENTS; j++)
                symbol[i][j] -= ratio * symbol[k][j];
            values[i] -= ratio * values[k];
        }
    }
    UNROLLED for (int k = COMPONENTS - 1; k >= 0; k--) {
        UNROLLED for (int j = k + 1; j < COMPONENTS; j++)
            values[k] -= symbol[k][j] * values[j];
        values[k] *= inverse[k];
    }
}

/* Divides spectrum[plane][component][row][length] by the symbol of the homogeneous cell. Along a
   row, the symbol is a sum of three rows of `factors`, with that row's own `weights`. */
double divide(long planes, long rows, long length, long padded,
              const double (*weights)[3][COMPONENTS][COMPONENTS], const double *factors,
              Real *spectrum)
{
    for (long row = 0; row < planes * rows; row++) {
        Real *first = spectrum + (row / rows * COMPONENTS * rows + row % rows) * length;
        for (long k = 0; k < length; k += LANES) {
            Vector values[COMPONENTS];
            long count = length - k;
            UNROLLED for (int c = 0; c < COMPONENTS; c++) {
                const Real *source = first + c * rows * length + k;
                values[c] = count < LANES ? (Vector){0} : WIDENED(source);
                for (long lane = 0; count < LANES && lane < count; lane++)
                    values[c][lane] = source[lane];
            }
            solve_symbol(weights[row], factors + k, padded, values);
            UNROLLED for (int c = 0; c < COMPONENTS; c++) {
                Real *target = first + c * rows * length + k;
                if (count >= LANES)
                    *(Reals *)target = NARROWED(values[c]);
                for (long lane = 0; count < LANES && lane < count; lane++)
                    target[lane] = values[c][lane];
            }
        }
    }
    return 0;
}
