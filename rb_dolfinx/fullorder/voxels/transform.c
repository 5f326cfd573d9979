/* Real trigonometric transforms of many lines at once, one line in each lane of a Wide.

   Each transform is a symmetric matrix, and so serves in both directions. Two Wides of lines go
   through one complex FFT as its real and imaginary parts. Library FFTs take one line at a time,
   and are several times slower on the short lines of an image.

   Defined before this file:
     Real, Whole       float or double, and the integer of its size
     WIDTH             the number of Reals in a Wide
     ZIP_LOW, ZIP_HIGH the lanes that interleave the first and the second halves of two Wides    */

typedef Real Wide __attribute__((vector_size(sizeof(Real) * WIDTH), aligned(sizeof(Real))));
typedef Whole Mask __attribute__((vector_size(sizeof(Wide))));
typedef struct {
    Wide re, im;
} Complex;

/* 2 Σ x_j f(j k), where f is cos ± sin of multiples of 2π / period, or cos or sin of π / period. */
enum { HARTLEY, TURNED_HARTLEY, COSINE, SINE };

typedef struct {
    long nodes;          /* the length of a line */
    long period;         /* the number of voxels, which is the length of the FFT */
    const long *radices; /* the factors of the period, ended by zero */
    const long *place;   /* where the FFT leaves each frequency */
    const Real *cos, *sin; /* of the multiples of π / period */
} Axis;

#define INLINED static inline __attribute__((always_inline))

INLINED Complex sum(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
INLINED Complex difference(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
INLINED Complex scaled(Real factor, Complex a) { return (Complex){factor * a.re, factor * a.im}; }
INLINED Complex times_i(Complex a) { return (Complex){-a.im, a.re}; }

/* a exp(-iπ turn / period) */
INLINED Complex twiddled(Complex a, const Axis *axis, long turn)
{
    Real cos = axis->cos[turn], sin = axis->sin[turn];
    return turn ? (Complex){a.re * cos + a.im * sin, a.im * cos - a.re * sin} : a;
}

INLINED void butterfly_2(Complex *x, long gap, const Axis *axis, long turn)
{
    Complex a = x[0], b = x[gap];
    x[0] = sum(a, b);
    x[gap] = twiddled(difference(a, b), axis, turn);
}

INLINED void butterfly_4(Complex *x, long gap, const Axis *axis, long turn)
{
    Complex even = sum(x[0], x[2 * gap]), odd = sum(x[gap], x[3 * gap]);
    Complex near = difference(x[0], x[2 * gap]), far = times_i(difference(x[gap], x[3 * gap]));
    x[0] = sum(even, odd);
    x[gap] = twiddled(difference(near, far), axis, turn);
    x[2 * gap] = twiddled(difference(even, odd), axis, 2 * turn);
    x[3 * gap] = twiddled(sum(near, far), axis, 3 * turn);
}

/* Any odd radix, from the sums and differences of opposite inputs. */
INLINED void butterfly_odd(long radix, Complex *x, long gap, const Axis *axis, long turn,
                           Complex *spare)
{
    const long half = radix / 2, unit = 2 * axis->period / radix;
    Complex first = x[0], all = first;
    _Pragma("GCC unroll 3") for (long j = 0; j < half; j++) {
        Complex a = x[(1 + j) * gap], b = x[(radix - 1 - j) * gap];
        spare[2 * j] = sum(a, b);
        spare[2 * j + 1] = difference(a, b);
        all = sum(all, spare[2 * j]);
    }
    x[0] = all;
    _Pragma("GCC unroll 3") for (long k = 1; k <= half; k++) {
        Complex even = first, odd = {{0}, {0}};
        long angle = 0;
        _Pragma("GCC unroll 3") for (long j = 0; j < half; j++) {
            angle += angle + k < radix ? k : k - radix;
            Real cos = axis->cos[angle * unit], sin = axis->sin[angle * unit];
            even.re += cos * spare[2 * j].re, even.im += cos * spare[2 * j].im;
            odd.re += sin * spare[2 * j + 1].re, odd.im += sin * spare[2 * j + 1].im;
        }
        x[k * gap] = twiddled(difference(even, times_i(odd)), axis, k * turn);
        x[(radix - k) * gap] = twiddled(sum(even, times_i(odd)), axis, (radix - k) * turn);
    }
}

/* The FFT in place, by decimation in frequency. `x` has room for two periods. */
static void fft(const Axis *shared, Complex *x)
{
    const Axis own = *shared, *axis = &own; /* so that no store can be taken to change it */
    long span = axis->period;
    for (const long *radix = axis->radices; *radix; span /= *radix++) {
        const long gap = span / *radix, step = 2 * axis->period / span;
        Complex few[4];
#define EACH(butterfly)                                          \
    for (long j = 0; j < gap; j++)                               \
        for (Complex *at = x + j; at < x + own.period; at += span) \
            butterfly;                                           \
    break
        switch (*radix) {
        case 2: EACH(butterfly_2(at, gap, axis, j * step));
        case 3: EACH(butterfly_odd(3, at, gap, axis, j * step, few));
        case 4: EACH(butterfly_4(at, gap, axis, j * step));
        case 5: EACH(butterfly_odd(5, at, gap, axis, j * step, few));
        default: EACH(butterfly_odd(*radix, at, gap, axis, j * step, x + own.period));
        }
    }
}

/* Two Wides of lines, whose entries are `stride` Wides apart. */
typedef struct {
    Wide *first, *second;
    long stride;
} Lines;

INLINED Complex get(Lines lines, long j)
{
    return (Complex){lines.first[j * lines.stride], lines.second[j * lines.stride]};
}

INLINED void put(Lines lines, long k, Complex value)
{
    lines.first[k * lines.stride] = value.re, lines.second[k * lines.stride] = value.im;
}

/* A sine or cosine transform folds its line, so that an FFT of the same length gives the even
   frequencies, and the differences between the odd ones (Cooley, Lewis and Welch, 1970). */
static void transform(const Axis *axis, long kind, Lines from, Lines to, Complex *x)
{
    const long period = axis->period, *place = axis->place;
    const Complex zero = {{0}, {0}};
    Complex odd = zero;
    if (kind == COSINE || kind == SINE) {
        x[0] = kind == SINE ? zero : sum(get(from, 0), get(from, period));
        odd = scaled(2, difference(get(from, 0), get(from, period)));
        for (long j = 1; 2 * j <= period; j++) {
            Complex a = get(from, j), b = get(from, period - j);
            Complex both = sum(a, b), apart = difference(a, b);
            if (kind == COSINE) {
                Complex level = scaled(0.5, both), tilt = scaled(axis->sin[j], apart);
                x[j] = difference(level, tilt), x[period - j] = sum(level, tilt);
                odd = sum(odd, scaled(2 * axis->cos[j], apart));
            } else {
                Complex level = scaled(axis->sin[j], both), tilt = scaled(0.5, apart);
                x[j] = sum(level, tilt), x[period - j] = difference(level, tilt);
            }
        }
    } else {
        for (long j = 0; j < period; j++)
            x[j] = get(from, j);
    }
    fft(axis, x);

    for (long k = 0; 2 * k <= period; k++) {
        const long opposite = k ? period - k : 0;
        Complex a = x[place[k]], b = x[place[opposite]];
        Complex cosine = sum(a, b), sine = times_i(difference(a, b));
        if (kind == COSINE || kind == SINE) {
            if (k)
                odd = sum(odd, kind == COSINE ? sine : cosine);
            else if (kind == SINE)
                odd = scaled(0.5, cosine);
            put(to, 2 * k, kind == COSINE ? cosine : sine);
            if (2 * k < period)
                put(to, 2 * k + 1, odd);
        } else {
            put(to, kind == HARTLEY ? k : opposite, sum(cosine, sine));
            put(to, kind == HARTLEY ? opposite : k, difference(cosine, sine));
        }
    }
    if (kind == SINE)
        put(to, period, zero);
}

#ifdef __clang__
#define ZIP(a, b, lanes) __builtin_shufflevector(a, b, lanes)
#else
#define ZIP(a, b, lanes) __builtin_shuffle(a, b, (Mask){lanes})
#endif

INLINED void transpose(Wide block[WIDTH])
{
    UNROLLED for (int round = 1; round < WIDTH; round *= 2) {
        Wide zipped[WIDTH];
        UNROLLED for (int i = 0; i < WIDTH / 2; i++) {
            zipped[2 * i] = ZIP(block[i], block[i + WIDTH / 2], ZIP_LOW);
            zipped[2 * i + 1] = ZIP(block[i], block[i + WIDTH / 2], ZIP_HIGH);
        }
        UNROLLED for (int i = 0; i < WIDTH; i++)
            block[i] = zipped[i];
    }
}

/* The transform along 2 WIDTH contiguous rows of `wides` Wides, through `turned`. */
static void transform_rows(const Axis *axis, long kind, Wide *const rows[2 * WIDTH], long wides,
                           Wide *turned, Complex *x)
{
    Lines lines = {turned, turned + wides * WIDTH, 1};
    Wide block[WIDTH];
    for (int half = 0; half < 2; half++)
        for (long w = 0; w < wides; w++) {
            UNROLLED for (int i = 0; i < WIDTH; i++)
                block[i] = rows[half * WIDTH + i][w];
            transpose(block);
            UNROLLED for (int i = 0; i < WIDTH; i++)
                turned[(half * wides + w) * WIDTH + i] = block[i];
        }
    transform(axis, kind, lines, lines, x);
    for (int half = 0; half < 2; half++)
        for (long w = 0; w < wides; w++) {
            UNROLLED for (int i = 0; i < WIDTH; i++)
                block[i] = turned[(half * wides + w) * WIDTH + i];
            transpose(block);
            UNROLLED for (int i = 0; i < WIDTH; i++)
                rows[half * WIDTH + i][w] = block[i];
        }
}
