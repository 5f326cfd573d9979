/* Aggregation multigrid for a network: (A x)_i = leak_i x_i + sum_j weight_ij (x_i - x_j).
 *
 * Row i's links are rows[2 i] to rows[2 i + 2]. Those to earlier nodes end at rows[2 i + 1].
 * Each half is padded to a multiple of DIM by links of no weight, for predictable branches.
 * Nodes from `count` on belong to other ranks. A negative group is that of a dropped node.
 */

typedef struct {
    int32_t node;
    float weight;
} Link;

#define NETWORK long count, const int64_t *rows, const Link *links

/* Add to a sum the weighted values along one half of a row. */
static inline Lanes pull(Lanes sum, const Link *links, const int64_t *half, const Lanes *x)
{
    const Link *link = links + half[0], *end = links + half[1];
    do {
        UNROLLED
        for (int k = 0; k < DIM; k++)
            sum += link[k].weight * x[link[k].node];
    } while ((link += DIM) < end);
    return sum;
}

/* A Gauss-Seidel sweep from zero. */
void sweep_forward(NETWORK, const Lanes *inverse, const Lanes *load, Lanes *x)
{
    for (long i = 0; i < count; i++)
        x[i] = inverse[i] * pull(load[i], links, rows + 2 * i, x);
}

/* Sum over each group the residual that this sweep leaves, which comes from the later nodes. */
void restrict_residual(NETWORK, const int32_t *group, const Lanes *x, Lanes *coarse)
{
    for (long i = 0; i < count; i++)
        if (group[i] >= 0)
            coarse[group[i]] += pull((Lanes){0}, links, rows + 2 * i + 1, x);
}

void prolong(long count, const int32_t *group, double factor, const Lanes *coarse, Lanes *x)
{
    for (long i = 0; i < count; i++)
        if (group[i] >= 0)
            x[i] += (REAL)factor * coarse[group[i]];
}

void sweep_backward(NETWORK, const Lanes *inverse, const Lanes *load, Lanes *x)
{
    for (long i = count - 1; i >= 0; i--) {
        const Lanes earlier = pull(load[i], links, rows + 2 * i, x);
        x[i] = inverse[i] * pull(earlier, links, rows + 2 * i + 1, x);
    }
}

void subtract_image(NETWORK, const Lanes *leak, const Lanes *x, Lanes *load)
{
    for (long i = 0; i < count; i++) {
        Lanes image = leak[i] * x[i];
        for (long k = rows[2 * i]; k < rows[2 * i + 2]; k += DIM) {
            UNROLLED
            for (int l = 0; l < DIM; l++)
                image += links[k + l].weight * (x[i] - x[links[k + l].node]);
        }
        load[i] -= image;
    }
}

static int32_t root_of(int32_t *parent, int32_t node)
{
    while (parent[node] != node)
        node = parent[node] = parent[parent[node]];
    return node;
}

/* Group the nodes that strong links join inside a block, where `places` agree on the bits of
 * `block`. Nodes that mostly leak need no coarse level, and are dropped.
 * Returns the number of groups.
 */
double aggregate(NETWORK, const Lanes *leak, const int64_t *places, long block, double strong,
                 double leaky, float *strongest, int32_t *group, int64_t *group_places)
{
    int32_t *parent = group, groups = 0;
    for (long i = 0; i < count; i++) {
        float sum = 0, most = 0, least_leak = leak[i][0];
        for (long k = rows[2 * i]; k < rows[2 * i + 2]; k++) {
            sum += links[k].weight;
            most = links[k].weight > most ? links[k].weight : most;
        }
        for (int lane = 1; lane < DIM; lane++)
            least_leak = leak[i][lane] < least_leak ? leak[i][lane] : least_leak;
        strongest[i] = most;
        parent[i] = least_leak >= leaky * sum ? -1 : i;
        for (long k = rows[2 * i]; k < rows[2 * i + 1] && parent[i] >= 0; k++) {
            const int32_t j = links[k].node;
            if (j == i || (places[i] ^ places[j]) & block || parent[j] < 0)
                continue;
            if (links[k].weight >= strong * (most < strongest[j] ? most : strongest[j])) {
                const int32_t a = root_of(parent, i), b = root_of(parent, j);
                parent[a > b ? a : b] = a > b ? b : a;
            }
        }
    }
    /* A parent precedes its children, so its entry is its group by the time that they read it. */
    for (long i = 0; i < count; i++) {
        if (parent[i] == i) {
            group_places[groups] = places[i];
            group[i] = groups++;
        } else if (parent[i] >= 0)
            group[i] = group[parent[i]];
    }
    return groups;
}

static inline long link_order(Link link, long i)
{
    return link.node <= i ? link.node : (1L << 32) - link.node;
}

static inline long padded(long links)
{
    return links ? (links + DIM - 1) / DIM * DIM : DIM;
}

/* Pad and sort row i, whose links end at `end`, and return its new end. The nearest nodes come
 * last in each half, since a sweep has to wait for their values.
 */
static long close_row(long i, long end, int64_t *rows, Link *links)
{
    const long begin = rows[2 * i];
    long earlier = 0;
    for (long k = begin; k < end; k++)
        earlier += links[k].node < i;
    rows[2 * i + 1] = begin + padded(earlier);
    rows[2 * i + 2] = rows[2 * i + 1] + padded(end - begin - earlier);
    while (end < rows[2 * i + 2])
        links[end++] = (Link){i, 0};
    for (long k = begin + 1; k < end; k++) {
        const Link link = links[k];
        long at = k;
        for (; at > begin && link_order(links[at - 1], i) > link_order(link, i); at--)
            links[at] = links[at - 1];
        links[at] = link;
    }
    return end;
}

/* The rows of a grid's nodes, each of which lists itself for a missing neighbour. */
void link_grid(long count, const int32_t (*beside)[2 * DIM], const float (*weights)[2 * DIM],
               int64_t *rows, Link *links)
{
    long end = rows[0] = 0;
    for (long i = 0; i < count; i++) {
        for (int side = 0; side < 2 * DIM; side++)
            if (beside[i][side] != i)
                links[end++] = (Link){beside[i][side], weights[i][side]};
        end = close_row(i, end, rows, links);
    }
}

/* The network of the groups. `first` and `slot` start as -1, and `coarse_leak` as zero. */
void contract(NETWORK, const Lanes *leak, const int32_t *group, long groups, int32_t *first,
              int32_t *next, int64_t *slot, int64_t *coarse_rows, Link *coarse, Lanes *coarse_leak)
{
    for (long i = count - 1; i >= 0; i--)
        if (group[i] >= 0) {
            next[i] = first[group[i]];
            first[group[i]] = i;
        }
    long end = coarse_rows[0] = 0;
    for (long own = 0; own < groups; own++) {
        for (long i = first[own]; i >= 0; i = next[i]) {
            coarse_leak[own] += leak[i];
            for (long k = rows[2 * i]; k < rows[2 * i + 2]; k++) {
                const int32_t other = group[links[k].node];
                if (other == own)
                    continue;
                if (other < 0)
                    coarse_leak[own] += links[k].weight;
                else if (slot[other] >= coarse_rows[2 * own])
                    coarse[slot[other]].weight += links[k].weight;
                else
                    coarse[slot[other] = end++] = (Link){other, links[k].weight};
            }
        }
        end = close_row(own, end, coarse_rows, coarse);
    }
}

/* The diagonal's inverse, and zero for a node that neither leaks nor has links. */
void invert_diagonal(NETWORK, const Lanes *leak, Lanes *inverse)
{
    for (long i = 0; i < count; i++) {
        Lanes diagonal = leak[i];
        for (long k = rows[2 * i]; k < rows[2 * i + 2]; k++)
            diagonal += links[k].weight;
        for (int lane = 0; lane < WIDTH; lane++)
            inverse[i][lane] = diagonal[lane] > 0 ? 1 / diagonal[lane] : 0;
    }
}
