/* The product of an image's stiffness matrix and a vector, without the matrix.

   The Walsh transform of an element's nodal values (sums and differences along each axis) gives
   the coefficients of 1, x, xy and so on. These are orthogonal on a box, so the element matrix is
   sparse in them. The lanes of a Vector are neighbouring voxels of one row.

   Defined before this file:
     DIM, COMPONENTS  of space, and of the unknown
     EXTRAS           entries of a state that are no gradient, such as the temperature
     Label            the type of a voxel's region
     FEW              whether the regions fit one Vector: table[entry][region], else [region][entry]
     ENTRY_COUNT      the length of a region's table
     PERIODIC(X)      X(entry, row, column) for each entry that couples two Walsh coefficients
     UNIFORM(X)       the same for the entries that involve an extra                             */

enum {
    MODES = 1 << DIM,
    SIDES = MODES / 4, /* an element's rows of nodes in one plane */
    WALSH = COMPONENTS * MODES,
    SLOTS = WALSH + EXTRAS
};

/* The coefficient that holds the mean slope of component c along an axis. */
#define SLOPE(c, axis) ((c) * MODES + (1 << (DIM - 1 - (axis))))

typedef int64_t Indices __attribute__((vector_size(8 * LANES)));
typedef Label Labels __attribute__((vector_size(sizeof(Label) * LANES), aligned(1)));

/* With few regions, each entry is one permutation of a row of the table. Otherwise the entries are
   laid out first, in one pass for each region among the lanes: neighbours mostly share theirs. */
#if FEW && !defined(__clang__)
#define PREPARE_ENTRIES
#define ENTRY(entry) __builtin_shuffle(((const Vector *)table)[entry], regions)
#else
#define PREPARE_ENTRIES          \
    Vector entries[ENTRY_COUNT]; \
    lay_out(table, labels + k, regions, entries);
#define ENTRY(entry) entries[entry]

static __attribute__((noinline)) void lay_out(const double *table, const Label *labels,
                                              Indices regions, Vector *entries)
{
    for (int lane = 0; lane < LANES; lane++) {
        if (lane && labels[lane] == labels[lane - 1])
            continue;
        const double *own = table + (long)labels[lane] * (FEW ? 1 : ENTRY_COUNT);
        Indices others = lane ? regions != labels[lane] : (Indices){0};
        for (int entry = 0; entry < ENTRY_COUNT; entry++) {
            Indices fresh = (Indices)(own[entry * (FEW ? LANES : 1)] - (Vector){0});
            entries[entry] = (Vector)((others & (Indices)entries[entry]) | (~others & fresh));
        }
    }
}
#endif

static inline double sum_lanes(Vector values)
{
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++)
        sum += values[lane];
    return sum;
}

#define AT(pointer) (*(Vector *)(pointer))

/* Sums and differences of the rows of two planes, with the first node repeated at the end. */
static inline void gather_row(const double *low, const double *high, long stride, long length,
                              double *rows, long width)
{
    for (int c = 0; c < COMPONENTS; c++, low += stride, high += stride, rows += 2 * width) {
        long k = 0;
        for (; k + LANES <= length; k += LANES) {
            AT(rows + k) = AT(high + k) + AT(low + k);
            AT(rows + width + k) = AT(high + k) - AT(low + k);
        }
        for (; k < length; k++) {
            rows[k] = high[k] + low[k];
            rows[width + k] = high[k] - low[k];
        }
        rows[length] = rows[0];
        rows[width + length] = rows[width];
    }
}

/* The transpose of gather_row. Each of its two kinds of row comes in two parts: what the elements
   give to their first node, and to their second. It adds to `low` and overwrites `high`. */
static inline void scatter_row(double *rows, long width, double *low, double *high, long stride,
                               long length)
{
    for (int c = 0; c < COMPONENTS; c++, rows += 4 * width) {
        double *first = rows, *second = rows + width - 1;
        double *first_slope = first + 2 * width, *second_slope = second + 2 * width;
        second[0] = second[length];
        second_slope[0] = second_slope[length];
        long k = 0, at = c * stride;
        for (; k + LANES <= length; k += LANES) {
            Vector sum = AT(first + k) + AT(second + k);
            Vector slope = AT(first_slope + k) + AT(second_slope + k);
            if (low)
                AT(low + at + k) += sum - slope;
            if (high)
                AT(high + at + k) = sum + slope;
        }
        for (; k < length; k++) {
            double sum = first[k] + second[k], slope = first_slope[k] + second_slope[k];
            if (low)
                low[at + k] += sum - slope;
            if (high)
                high[at + k] = sum + slope;
        }
    }
}

/* One row of elements, between the gathered rows `in`, into the rows `out`. It returns their
   energy. With a uniform state, it also adds their stresses to `stresses`. */
static inline __attribute__((always_inline)) double
element_row(double *const in[2], double *const out[2], long width, long padded,
            const Label *labels, const double *table, const double *uniform, Vector *stresses)
{
    Vector energy = {0};
    for (long k = 0; k < padded; k += LANES) {
        Vector h[SLOTS], g[SLOTS];
        Indices regions = __builtin_convertvector(*(const Labels *)(labels + k), Indices);
        PREPARE_ENTRIES
        UNROLLED for (int pair = 0; pair < 2 * COMPONENTS; pair++) {
            Vector *own = h + pair * 2 * SIDES;
            UNROLLED for (int side = 0; side < SIDES; side++) {
                Vector near = AT(in[side] + pair * width + k);
                Vector far = AT(in[side] + pair * width + k + 1);
                own[2 * side] = far + near;
                own[2 * side + 1] = far - near;
            }
            UNROLLED for (int z = 0; z < 2 * (SIDES - 1); z++) {
                Vector near = own[z], far = own[2 + z];
                own[z] = far + near;
                own[2 + z] = far - near;
            }
        }
        _Pragma("GCC unroll 64") for (int slot = 0; slot < SLOTS; slot++)
            g[slot] = (Vector){0};

#define COUPLE(entry, row, column) g[row] += ENTRY(entry) * h[column];
        if (uniform) {
            UNROLLED for (int e = 0; e < COMPONENTS * DIM; e++)
                h[SLOPE(e / DIM, e % DIM)] += uniform[e];
            UNROLLED for (int e = 0; e < EXTRAS; e++)
                h[WALSH + e] = (Vector){0} + uniform[COMPONENTS * DIM + e];
            UNIFORM(COUPLE)
        }
        PERIODIC(COUPLE)
        if (uniform) {
            UNROLLED for (int e = 0; e < COMPONENTS * DIM; e++)
                stresses[e] += g[SLOPE(e / DIM, e % DIM)];
            UNROLLED for (int e = 0; e < EXTRAS; e++)
                stresses[COMPONENTS * DIM + e] += g[WALSH + e];
        }

        UNROLLED for (int c = 0; c < COMPONENTS; c++) {
            Vector share = {0};
            UNROLLED for (int mode = 1; mode < MODES; mode++)
                share += h[c * MODES + mode] * g[c * MODES + mode];
            energy += share;
        }
        UNROLLED for (int pair = 0; pair < 2 * COMPONENTS; pair++) {
            Vector *own = g + pair * 2 * SIDES;
            UNROLLED for (int z = 0; z < 2 * (SIDES - 1); z++) {
                Vector sum = own[z], slope = own[2 + z];
                own[z] = sum - slope;
                own[2 + z] = sum + slope;
            }
            UNROLLED for (int side = 0; side < SIDES; side++) {
                Vector sum = own[2 * side], slope = own[2 * side + 1];
                double *first = out[side] + 2 * pair * width + k, *second = first + width;
                if (side + 1 < SIDES) { /* the previous row of elements has begun this row */
                    AT(first) += sum - slope;
                    AT(second) += sum + slope;
                } else {
                    AT(first) = sum - slope;
                    AT(second) = sum + slope;
                }
            }
        }
    }
    return sum_lanes(energy);
}

/* y = K x, plus the load of a uniform state if one is given; then `stresses` gets the sums of the
   stresses too. It returns the energy of the elements above this rank's planes.

   The layer of elements below the first plane, and the row before the first, are computed a second
   time. So y needs no exchange between the ranks, and nothing wraps around.

   `work` holds 12 COMPONENTS rows of `padded` + 2 LANES zeros. */
double apply(long planes, long rows, long length, long padded, const Label *labels,
             const double *table, const double *x, const double *below, const double *above,
             const double *uniform, double *y, double *stresses, double *work)
{
    enum { STATE = COMPONENTS * DIM + EXTRAS };
    const long width = padded + 2 * LANES, stride = rows * length, plane = COMPONENTS * stride;
    double *in[2] = {work, work + 2 * COMPONENTS * width};
    double *out[2] = {work + 4 * COMPONENTS * width, work + 8 * COMPONENTS * width};
    double energy = 0;
    for (long i = -1; i < planes; i++) {
        const double *low = i < 0 ? below : x + i * plane;
        const double *high = i + 1 < planes ? x + (i + 1) * plane : above;
        double layer_energy = 0;
        Vector sums[2][STATE]; /* of the elements that count, and of those computed again */
        memset(sums, 0, sizeof sums);
        if (SIDES == 2)
            gather_row(low + stride - length, high + stride - length, stride, length, in[0], width);
        for (long j = 1 - SIDES; j < rows; j++) {
            long ahead = (j + SIDES - 1) % rows * length;
            gather_row(low + ahead, high + ahead, stride, length, in[SIDES - 1], width);
            const Label *own = labels + ((i + 1) * rows + (j + rows) % rows) * padded;
            double share = uniform
                ? element_row(in, out, width, padded, own, table, uniform, sums[j < 0])
                : element_row(in, out, width, padded, own, table, 0, 0);
            if (j >= 0) {
                layer_energy += share;
                scatter_row(out[0], width, i < 0 ? 0 : y + i * plane + j * length,
                            i + 1 < planes ? y + (i + 1) * plane + j * length : 0, stride, length);
            }
            if (SIDES == 2) {
                double *spare_in = in[0], *spare_out = out[0];
                in[0] = in[1], in[1] = spare_in;
                out[0] = out[1], out[1] = spare_out;
            }
        }
        if (i < 0)
            continue;
        energy += layer_energy;
        for (int e = 0; uniform && e < STATE; e++)
            stresses[e] += sum_lanes(sums[0][e]);
    }
    return energy;
}
