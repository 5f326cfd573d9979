/* The Stokes operator of a staggered grid: image = scale * (operator x) + keep * image.
 *
 * A face without a neighbour lists itself. A missing voxel or face is an entry that stays zero.
 * Viscous forces come from differences, so that a smooth flow loses no digits to cancellation.
 */

typedef struct {
    Lanes drag;
    REAL viscous[DIM], gradient;
} Kind;

void stokes(long faces, long voxels, long first_pressure, const Kind *kinds, const uint16_t *kind,
            const int32_t (*beside)[DIM][2], const int32_t (*between)[2],
            const int32_t (*around)[DIM][2], const REAL *gradient, const Lanes *factors,
            const Lanes *x, Lanes *image, Sums *x_dot_image)
{
    const Lanes scale = factors[0], keep = factors[1], *pressure = x + first_pressure;
    Sums sum = {0};
    for (long i = 0; i < faces; i++) {
        const Kind *own = kinds + kind[i];
        const Lanes u = x[i];
        Lanes force = own->drag * u;
        force += own->gradient * (pressure[between[i][1]] - pressure[between[i][0]]);
        UNROLLED
        for (int axis = 0; axis < DIM; axis++) {
            const int32_t *pair = beside[i][axis];
            force += own->viscous[axis] * ((u - x[pair[0]]) + (u - x[pair[1]]));
        }
        image[i] = scale * force + keep * image[i];
        sum += WIDE(u) * WIDE(image[i]);
    }
    image += first_pressure;
    for (long i = 0; i < voxels; i++) {
        Lanes inflow = {0};
        UNROLLED
        for (int axis = 0; axis < DIM; axis++)
            inflow += gradient[axis] * (x[around[i][axis][0]] - x[around[i][axis][1]]);
        image[i] = scale * inflow + keep * image[i];
        sum += WIDE(pressure[i]) * WIDE(image[i]);
    }
    *x_dot_image = sum;
}
