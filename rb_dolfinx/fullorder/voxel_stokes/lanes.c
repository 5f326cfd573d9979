/* The vector operations of MINRES. Each lane has factors of its own. */

void combine(long length, const Lanes *factors, Lanes *target, const Lanes *source)
{
    const Lanes keep = factors[0], add = factors[1];
    for (long i = 0; i < length; i++)
        target[i] = keep * target[i] + add * source[i];
}

void dot(long length, const Lanes *first, const Lanes *second, Sums *result)
{
    Sums sum = {0};
    for (long i = 0; i < length; i++)
        sum += WIDE(first[i]) * WIDE(second[i]);
    *result = sum;
}

/* Overwrite the older of two directions with the next one, and step along it. */
void advance(long length, const Lanes *factors, const Lanes *fresh, const Lanes *last,
             Lanes *older, Lanes *solution)
{
    const Lanes of_fresh = factors[0], of_last = factors[1], of_older = factors[2];
    const Lanes step = factors[3];
    for (long i = 0; i < length; i++) {
        older[i] = of_fresh * fresh[i] + of_last * last[i] + of_older * older[i];
        solution[i] += step * older[i];
    }
}
