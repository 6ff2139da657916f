/* A fit for each group of consecutive positions, from the triangle of its rows. */
#include "fits.h"

enum { HELD_ROWS = 2 * SPCG_RUN, HELD_PITCH = HELD_ROWS + CACHE_LINE / 8 };

/* The workspace has a summary, and then the solver's. */
static int solve_qr(const spcg_model *model, const spcg_qr *qr, void *workspace,
                    const spcg_fits *fits, int64_t index)
{
    const layout is = layout_of(model);
    summary *s = memset(workspace, 0, (size_t)is.bytes);
    s->root = sqrt(qr->counts->weight);
    s->rows = qr->counts->rows;
    for (int64_t j = 0; j < is.columns + is.targets; j++)
        means_of(s)[j] = qr->shift[j] + qr->means[j];
    for (int64_t i = 0; i < is.columns; i++) {
        /* A rotation would leave a negative pivot as it is. */
        const double *row = qr->triangle + i * is.columns, sign = row[i] < 0.0 ? -1.0 : 1.0;
        for (int64_t j = i; j < is.columns; j++)
            row_of(is, s, i)[j] = sign * row[j];
        for (int64_t k = 0; k < is.targets; k++)
            row_of(is, s, i)[is.columns + k] = sign * qr->projections[k * is.columns + i];
    }
    for (int64_t k = 0; k < is.targets; k++)
        residuals_of(is, s)[is.columns + k] = qr->residual_norms[k];
    return isfinite(s->root) && KERNEL(solve_summary)(model, s, summary_at(is, s, 1), fits, index);
}

spcg_status KERNEL(fit_triangle)(const spcg_model *model, const spcg_qr *qr, const spcg_fits *fits,
                                 int64_t index)
{
    const layout is = layout_of(model);
    void *workspace = allocate(is.bytes + solver_bytes(is));
    if (!workspace)
        return SPCG_NO_MEMORY;
    const int is_finite = solve_qr(model, qr, workspace, fits, index);
    release(workspace);
    return is_finite ? SPCG_OK : SPCG_NOT_FINITE;
}

static spcg_block rows_of(spcg_block held, int64_t first, int64_t count)
{
    spcg_matrix *parts[] = {&held.x, &held.y, &held.w};
    for (int m = 0; m < 3 && parts[m]->data; m++) {
        parts[m]->data = address_of(parts[m], first, 0);
        parts[m]->rows = count;
    }
    return held;
}

static spcg_status fit_each(const spcg_model *model, const spcg_source *source, int64_t begin,
                            int64_t end, const spcg_fits *fits, spcg_triangle *triangle,
                            double *buffer)
{
    const int64_t width = model->columns + model->targets, *edges = source->edges;
    spcg_counts counts;
    spcg_qr qr = {.shift = buffer + (width + 1) * HELD_PITCH, .counts = &counts};
    qr.means = qr.shift + width;
    qr.residual_norms = qr.means + width;
    qr.triangle = qr.residual_norms + width;
    qr.projections = qr.triangle + model->columns * model->columns;
    void *workspace = qr.triangle + model->columns * width;

    /* Small groups share a read. */
    spcg_block held = {.x = {.rows = 0}};
    int64_t first_held = 0;
    for (int64_t group = begin; group < end; group++) {
        KERNEL(triangle_clear)(triangle);
        for (int64_t at = edges[group]; at < edges[group + 1]; at += SPCG_RUN) {
            const int64_t count = min64(SPCG_RUN, edges[group + 1] - at);
            if (at + count > first_held + held.x.rows) {
                const int64_t ahead = min64(HELD_ROWS, edges[end] - at);
                held = KERNEL(take_block)(source, at, ahead, buffer, HELD_PITCH);
                first_held = at;
            }
            const spcg_block run = rows_of(held, at - first_held, count);
            KERNEL(triangle_add)(triangle, &run);
        }
        KERNEL(triangle_read)(triangle, &qr);
        if (!solve_qr(model, &qr, workspace, fits, group))
            return SPCG_NOT_FINITE;
    }
    return SPCG_OK;
}

spcg_status KERNEL(fit_groups)(const spcg_model *model, const spcg_source *source, int64_t begin,
                               int64_t end, const spcg_fits *fits)
{
    const layout is = layout_of(model);
    const int64_t width = is.columns + is.targets;
    const int64_t numbers = (width + 1) * HELD_PITCH + (3 + is.columns) * width;
    double *buffer = allocate(8 * numbers + is.bytes + solver_bytes(is));
    spcg_triangle *triangle = KERNEL(triangle_open)(SPCG_CENTRED, 1 + is.columns, is.targets);
    spcg_status status = SPCG_NO_MEMORY;
    if (buffer && triangle)
        status = fit_each(model, source, begin, end, fits, triangle, buffer);
    KERNEL(triangle_close)(triangle);
    release(buffer);
    return status;
}
