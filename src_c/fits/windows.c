/* A fit for each window of rows. No row is ever subtracted, as that would lose digits for good.
 *
 * A group is cut into blocks of one window, and those into chunks. The window that ends in chunk m
 * of a block is then made of
 *
 *      a suffix of chunk m of the block before,   which grows a row at a time, backwards
 *      the later chunks of that block,            which were merged when it ended
 *      the earlier chunks of this block,
 *      and a prefix of chunk m,                   which grows a row at a time.
 *
 * So the time does not depend on the window, and no sum has more terms than a chunk or a block has.
 */
#include "fits.h"

enum { CHUNK = SPCG_CHUNK };

/* The summaries in the workspace. Those of the chunks of a block come last. */
enum { EARLIER, PREFIX, WINDOW, SUFFIXES, CHUNKS = SUFFIXES + CHUNK };

typedef struct {
    layout is;
    const spcg_source *source;
    double halflife;
    double *columns, *rows; /* a chunk, in either order */
    double *row, *zeros;
    void *solver, *summaries;
    double roots[CHUNK];      /* of the chunk's weights */
    double decays[CHUNK + 1]; /* of the roots, after so many rows */
} roller;

INLINE summary *summary_in(const roller *r, int64_t index)
{
    return summary_at(r->is, r->summaries, index);
}

INLINE double decay_of(const roller *r, int64_t age)
{
    return r->halflife > 0.0 ? exp2((double)age / (-2.0 * r->halflife)) : 1.0;
}

/* With the roots of the weights multiplied. The two may be the same. */
INLINE void copy_decayed(layout is, summary *from, double decay, summary *to)
{
    if (from == to && decay == 1.0)
        return;
    to->root = from->root * decay;
    to->rows = from->rows;
    scale_vector(means_of(from), 1.0, means_of(to), 2 * is.pitch);
    scale_vector(residuals_of(is, from), decay, residuals_of(is, to), (1 + is.columns) * is.pitch);
}

/* Adds a weight at some means. Their gap from the summary's is one more row of R. */
INLINE void add_mean(const roller *r, summary *s, double root, const double *means,
                     const double *carries)
{
    const layout is = r->is;
    if (root == 0.0)
        return;
    const double total = length_of(s->root, root), own = s->root / total, other = root / total;
    /* Moving from the heavier mean keeps the digits that a far, light one would take. */
    const int is_heavier = root > s->root;
    const double *start = is_heavier ? means : means_of(s);
    const double *start_carries = is_heavier ? carries : carry_of_means(is, s);
    const double share = is_heavier ? -own * own : other * other;
    for (int64_t at = 0; at < is.pitch; at += LANES) {
        const vec gap = (load(means + at) - load(means_of(s) + at)) +
                        (load(carries + at) - load(carry_of_means(is, s) + at));
        const vec base = load(start + at), move = load(start_carries + at) + share * gap;
        const vec mean = base + move;
        store(means_of(s) + at, mean);
        store(carry_of_means(is, s) + at, ROUNDED_OFF(mean, base, move));
        store(r->row + at, gap * (s->root * other));
    }
    s->root = total;
    rotate_in(is, s, r->row, 0);
}

/* Row i of the chunk that has been read. */
INLINE void add_row(const roller *r, summary *s, int64_t i, double decay)
{
    s->rows += r->roots[i] > 0.0;
    add_mean(r, s, r->roots[i] * decay, r->rows + i * r->is.pitch, r->zeros);
}

static void merge(const roller *r, summary *s, summary *other)
{
    const layout is = r->is;
    for (int64_t i = is.columns - 1; i >= 0; i--) {
        scale_vector(row_of(is, other, i), 1.0, r->row, is.pitch);
        rotate_in(is, s, r->row, i);
    }
    for (int64_t k = is.columns; k < is.columns + is.targets; k++)
        residuals_of(is, s)[k] = length_of(residuals_of(is, s)[k], residuals_of(is, other)[k]);
    s->rows += other->rows;
    add_mean(r, s, other->root, means_of(other), carry_of_means(is, other));
}

/* Returns 0 if a row with weight is not finite. */
static int read_chunk(roller *r, int64_t position, int64_t count)
{
    const layout is = r->is;
    const spcg_block block = KERNEL(take_block)(r->source, position, count, r->columns, CHUNK);
    KERNEL(screen)(&block, 0, count, r->roots);
    for (int64_t i = 0; i < count; i++) {
        r->roots[i] = sqrt(r->roots[i]);
        for (int64_t j = 0; j < is.columns + is.targets; j++)
            r->rows[i * is.pitch + j] = r->roots[i] == 0.0 ? 0.0 : r->columns[j * CHUNK + i];
    }
    return all_finite(r->roots, count) && all_finite(r->rows, count * is.pitch);
}

/* Gives each chunk of a block the rows of the later ones too, all as old as at its end. */
static void merge_backwards(const roller *r, int64_t length)
{
    for (int64_t m = (length - 1) / CHUNK - 1; m > 0; m--) {
        summary *chunk = summary_in(r, CHUNKS + m);
        copy_decayed(r->is, chunk, decay_of(r, length - (m + 1) * CHUNK), chunk);
        merge(r, chunk, summary_in(r, CHUNKS + m + 1));
    }
}

/* Suffix i gets the rows before the chunk at `position` that the window of its row i has. */
static void find_suffixes(roller *r, int64_t length, int64_t position, int64_t offset)
{
    const layout is = r->is;
    const int64_t count = min64(CHUNK, length - offset);
    summary *common = summary_in(r, SUFFIXES + count - 1);
    memset(common, 0, (size_t)is.bytes);
    if (offset + count < length)
        copy_decayed(is, summary_in(r, CHUNKS + offset / CHUNK + 1), decay_of(r, offset), common);
    if (offset)
        merge(r, common, summary_in(r, EARLIER));
    read_chunk(r, position - length, count);
    for (int64_t i = count - 2; i >= 0; i--) {
        summary *suffix = summary_in(r, SUFFIXES + i);
        copy_decayed(is, summary_in(r, SUFFIXES + i + 1), 1.0, suffix);
        add_row(r, suffix, i + 1, decay_of(r, length - 2 - i));
    }
}

/* Moves on by a chunk. Returns 0 if something is not finite. */
static int fit_chunk(const spcg_model *model, roller *r, spcg_windows *w, const spcg_fits *fits)
{
    const layout is = r->is;
    const int64_t position = w->position, behind = position - w->origin;
    const int64_t length = w->length ? w->length : INT64_MAX, offset = behind % length;
    const int64_t left = min64(r->source->edges[w->group + 1] - position, length - offset);
    const int64_t count = min64(CHUNK, left);
    const int slides = behind >= length;
    summary *earlier = summary_in(r, EARLIER), *prefix = summary_in(r, PREFIX);
    summary *window = summary_in(r, WINDOW);
    if (!offset)
        memset(earlier, 0, (size_t)is.bytes);
    if (!offset && slides)
        merge_backwards(r, length);
    if (slides && position + count > w->begin)
        find_suffixes(r, length, position, offset);

    memset(prefix, 0, (size_t)is.bytes);
    int is_finite = read_chunk(r, position, count);
    for (int64_t i = 0; is_finite && i < count; i++) {
        copy_decayed(is, prefix, r->decays[1], prefix);
        add_row(r, prefix, i, 1.0);
        if (position + i < w->begin || position + i >= w->end)
            continue;
        copy_decayed(is, slides ? summary_in(r, SUFFIXES + i) : earlier, r->decays[i + 1], window);
        merge(r, window, prefix);
        const int64_t row = row_at(r->source->order, position + i);
        is_finite = KERNEL(solve_summary)(model, window, r->solver, fits, row);
    }
    if (count < left) {
        copy_decayed(is, earlier, r->decays[count], earlier);
        merge(r, earlier, prefix);
    }
    if (w->length)
        copy_decayed(is, prefix, 1.0, summary_in(r, CHUNKS + offset / CHUNK));
    w->position += count;
    return is_finite;
}

int64_t KERNEL(windows_bytes)(const spcg_model *model, int64_t length)
{
    const layout is = layout_of(model);
    const int64_t numbers = CHUNK * (2 * is.pitch + 1) + 2 * is.pitch;
    return 8 * numbers + solver_bytes(is) + (CHUNKS + (length + CHUNK - 1) / CHUNK) * is.bytes;
}

spcg_status KERNEL(fit_windows)(const spcg_model *model, const spcg_source *source,
                                spcg_windows *w, int64_t until, const spcg_fits *fits)
{
    const layout is = layout_of(model);
    roller r = {.is = is, .source = source, .halflife = w->halflife, .columns = w->workspace};
    r.rows = r.columns + CHUNK * (is.pitch + 1);
    r.row = r.rows + CHUNK * is.pitch;
    r.zeros = r.row + is.pitch;
    r.solver = r.zeros + is.pitch;
    r.summaries = (char *)r.solver + solver_bytes(is);
    for (int64_t age = 0; age <= CHUNK; age++)
        r.decays[age] = decay_of(&r, age);

    while (w->position < until) {
        for (; w->position == source->edges[w->group + 1]; w->group++)
            w->origin = w->position;
        if (!fit_chunk(model, &r, w, fits))
            return SPCG_NOT_FINITE;
    }
    return SPCG_OK;
}
