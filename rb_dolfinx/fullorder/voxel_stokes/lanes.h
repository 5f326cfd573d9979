/* One unknown's value under each of WIDTH loads, in the precision REAL and in double. */
typedef REAL Lanes __attribute__((vector_size(sizeof(REAL) * WIDTH), aligned(sizeof(REAL))));
typedef double Sums __attribute__((vector_size(8 * WIDTH), aligned(8)));
#define WIDE(lanes) __builtin_convertvector(lanes, Sums)
