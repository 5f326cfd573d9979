/* Differences and integrals of staggered splines, on unit voxels.

   A field is an array [component][size] with one layer of ghosts, so a neighbour along axis a is
   strides[a] away. Along an axis, node k lies between the voxels k - 1 and k.

   Defined before this file:
     DIM         of space
     COMPONENTS  of the potential: 1 for a temperature, DIM for a displacement                   */

#pragma GCC optimize("tree-vectorize", "vect-cost-model=dynamic")
#define INLINE static inline __attribute__((always_inline))
#define INDEPENDENT _Pragma("GCC ivdep")

/* slots[i][a] is the flux's component that carries the potential's component i along axis a. */
typedef struct { long size, strides[DIM], nodes[DIM], slots[COMPONENTS][DIM]; } Shape;

/* A normal stress lives in the voxels; every other flux lives on the nodes of its axis. */
#define NORMAL(i, a) (COMPONENTS > 1 && (i) == (a))
#define OWN_PLANES(p) INDEPENDENT for (long p = s.strides[0]; p < s.size - s.strides[0]; p++)

/* Component i at each node of this rank: p is its place in a field, and q in a vector, which is
   an array [plane][component][...] without ghosts. */
#define OWN_NODES(i, p, q)                                                                      \
    for (long row = 0, rows = DIM == 3 ? s.nodes[1] : 1; row < s.nodes[0] * rows; row++)        \
        UNROLLED for (int i = 0; i < COMPONENTS; i++)                                           \
            INDEPENDENT for (long p = (row / rows + 1) * s.strides[0] + (DIM == 3) * (row % rows + 1) * s.strides[1] + 1, \
                             q = ((row / rows * COMPONENTS + i) * rows + row % rows) * s.nodes[DIM - 1], \
                             end = p + s.nodes[DIM - 1]; p < end; p++, q++)

INLINE double strain(const Shape *s, const double *potential, int i, int a, long p)
{
    const double *own = potential + i * s->size + p;
    if (NORMAL(i, a))
        return own[s->strides[a]] - own[0];
    double slope = own[0] - own[-s->strides[a]];
    if (COMPONENTS == 1)
        return slope;
    const double *other = potential + a * s->size + p;
    return slope + (other[0] - other[-s->strides[i]]);
}

/* flux += sign factors strain(potential). */
double add_strain(const Shape *shape, double sign, const float *factors, const double *potential,
                  double *flux)
{
    const Shape s = *shape;
    UNROLLED for (int i = 0; i < COMPONENTS; i++)
        UNROLLED for (int a = i; a < DIM; a++) {
            long slot = s.slots[i][a] * s.size;
            OWN_PLANES(p)
                flux[slot + p] += sign * factors[slot + p] * strain(&s, potential, i, a, p);
        }
    return 0;
}

/* The vector out = -shares div(flux). */
double imbalance(const Shape *shape, const float *shares, const double *flux, double *out)
{
    const Shape s = *shape;
    OWN_NODES(i, p, q) {
        double sum = 0;
        UNROLLED for (int a = 0; a < DIM; a++) {
            const double *below = flux + s.slots[i][a] * s.size + p - NORMAL(i, a) * s.strides[a];
            sum += below[0] - below[s.strides[a]];
        }
        out[q] = shares[i * s.size + p] * sum;
    }
    return 0;
}

/* The vector out = -shares div(stiffness strain(potential)), without storing the flux. */
double apply(const Shape *shape, const float *shares, const float *stiffness,
             const double *potential, double *out)
{
    const Shape s = *shape;
    OWN_NODES(i, p, q) {
        double sum = 0;
        UNROLLED for (int a = 0; a < DIM; a++) {
            const float *own = stiffness + s.slots[i][a] * s.size;
            long below = p - NORMAL(i, a) * s.strides[a], above = below + s.strides[a];
            sum += own[below] * strain(&s, potential, i, a, below)
                 - own[above] * strain(&s, potential, i, a, above);
        }
        out[q] = shares[i * s.size + p] * sum;
    }
    return 0;
}

/* flux = stiffness load / shares + keep flux. A load is zero wherever its share is. */
double respond(long length, const float *stiffness, const float *shares, const double *load,
               double keep, double *flux)
{
    INDEPENDENT for (long k = 0; k < length; k++)
        flux[k] = stiffness[k] / (shares[k] + (shares[k] == 0)) * load[k] + keep * flux[k];
    return 0;
}

/* target = weight source + keep target. */
double combine(long length, double weight, const double *source, double keep, double *target)
{
    INDEPENDENT for (long k = 0; k < length; k++)
        target[k] = weight * source[k] + keep * target[k];
    return 0;
}

/* Adds to `out` the integral of each spline times the strain that a law gives a flux.

   In a voxel, the flux is a sum of `modes` orthonormal polynomials. A tap (mode, offset) with its
   weight is one spline's part in one of them. A link (to, from) with its row of `laws`, which has
   an entry for each label, is one mode's part in the strain of another; mode `modes` is 1.      */
double integrate(long rows, const long *starts, long length, const int32_t *labels, long modes,
                 long tap_count, const long (*taps)[2], const double *weights, long link_count,
                 const long (*links)[2], long label_count, const double *laws, const double *flux,
                 double *out, double *work)
{
    double *stresses = work, *strains = work + (modes + 1) * length;
    for (long row = 0; row < rows; row++) {
        const int32_t *own = labels + starts[row];
        memset(work, 0, (2 * modes + 1) * length * sizeof(double));
        for (long k = 0; k < length; k++)
            stresses[modes * length + k] = 1;
        for (long t = 0; flux && t < tap_count; t++) {
            const double *from = flux + starts[row] + taps[t][1], weight = weights[t];
            double *to = stresses + taps[t][0] * length;
            INDEPENDENT for (long k = 0; k < length; k++)
                to[k] += weight * from[k];
        }
        for (long l = 0; l < link_count; l++) {
            const double *from = stresses + links[l][1] * length, *law = laws + l * label_count;
            double *to = strains + links[l][0] * length;
            INDEPENDENT for (long k = 0; k < length; k++)
                to[k] += law[own[k]] * from[k];
        }
        for (long t = 0; t < tap_count; t++) {
            const double *from = strains + taps[t][0] * length, weight = weights[t];
            double *to = out + starts[row] + taps[t][1];
            INDEPENDENT for (long k = 0; k < length; k++)
                to[k] += weight * from[k];
        }
    }
    return 0;
}
