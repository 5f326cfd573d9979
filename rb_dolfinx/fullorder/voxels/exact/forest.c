/* A spanning forest of the solid voxels, joined by their faces. */

enum { DONE, SOLID, OUTLET };

/* Lists the solid voxels breadth first, each with its parent's place in the list, or -1 for a
   root. Every outlet is a root. It clears `states`. */
double grow(const long counts[3], long periodic, uint8_t *states, long *order, long *parents)
{
    const long strides[3] = {counts[1] * counts[2], counts[2], 1}, size = counts[0] * strides[0];
    long end = 0, next = 0;
#define VISIT(voxel, parent) (states[voxel] = DONE, order[end] = voxel, parents[end++] = parent)
    for (long voxel = 0; voxel < size; voxel++)
        if (states[voxel] == OUTLET)
            VISIT(voxel, -1);
    for (long seed = 0; seed < size; seed++) {
        for (; next < end; next++)
            for (int axis = 0; axis < 3; axis++) {
                long count = counts[axis], index = order[next] / strides[axis] % count;
                for (int step = -1; step <= 1; step += 2) {
                    long wrap = (index + step < 0) - (index + step == count);
                    long neighbour = order[next] + (step + wrap * count) * strides[axis];
                    if ((periodic || !wrap) && states[neighbour])
                        VISIT(neighbour, next);
                }
            }
        if (states[seed])
            VISIT(seed, -1);
        if (next < end)
            seed--;
    }
    return 0;
}

/* Passes each source on to the parent, from the leaves down, and returns the sum of the squared
   flows. `flows` starts as the sources, in the order of the list. */
double drain(long count, const long *parents, double *flows)
{
    double squares = 0;
    for (long k = count - 1; k >= 0; k--) {
        squares += flows[k] * flows[k];
        if (parents[k] >= 0)
            flows[parents[k]] += flows[k];
    }
    return squares;
}
