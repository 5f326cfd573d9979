/* A reduced model of the effective ${physics} tensor of a ${dim}D cell, written by rb_dolfinx.
 *
 * C99 that needs only libm. It allocates nothing and keeps no state, so threads may call it at
 * once. A call takes about ${stack} kB of stack. Do not compile it with fast-math.
 *
 * Arrays are row-major, with the n points first. mu has the shape (n, ${PREFIX}_PARAMETERS):
${parameters}
 *
 * The tensor has ${PREFIX}_ROWS rows. ${remarks}
 *
 * Each function returns 0, or the 1-based index of the first point that it refuses. It writes
 * nothing for that point or for later ones. A point is refused if a value is NaN or out of
 * range, a formula or a result is not finite, the reduced problem is singular or indefinite, or
 * the two ends of the bracket cross.${guards}
 */

#ifndef ${PREFIX}_MODEL_H
#define ${PREFIX}_MODEL_H

#define ${PREFIX}_PARAMETERS ${count}
#define ${PREFIX}_ROWS ${rows}

#ifdef __cplusplus
extern "C" {
#endif

/* The tensor and the lower end of its bracket, each (n, rows, rows). lower may be null. */
long ${prefix}_evaluate(long n, const double *mu, double *tensor, double *lower);

/* The tensor and a bound on the error of each entry, each (n, rows, rows). bound may be null. */
long ${prefix}_bound(long n, const double *mu, double *tensor, double *bound);

/* The slope of the tensor along each parameter, (n, parameters, rows, rows): from the right, but
   from the left at the upper end of a range. */
long ${prefix}_gradient(long n, const double *mu, double *gradient);

#if ${thermal} /* whether a material has a thermal expansion */
/* beta in: stress = tensor * strain - beta * temperature change, and a bound on the error of each
   entry, each (n, rows). bound may be null. */
long ${prefix}_thermal_stress(long n, const double *mu, double *beta, double *bound);
#endif

#ifdef __cplusplus
}
#endif

#endif
