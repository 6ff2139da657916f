/* The coefficients and the classical standard errors of one summary. */
#include "fits.h"

static const double CHANCE = 1e-6;       /* that noise passes for explaining y */
static const double LEAST_NORM = 1e-290; /* below which decay has begun to take digits */

typedef struct {
    layout is;
    summary *data;
    summary *work;  /* the columns of R's inverse as its rows; or else R with the ridge */
    double *norms;  /* of the columns, or zero for one that depends on earlier ones */
    double *means;  /* times the root of the weight, and in units of those norms */
    double *limits; /* of what rounding may have made of each column, likewise */
    double *errors; /* of the coefficients, in units of sigma */
    double *row, *spare, *coef;
    double intercept_error;
} solver;

/* Of a column of R, with the residuals if it is a target. */
INLINE double column_norm(layout is, summary *s, int64_t j)
{
    const int64_t height = min64(j + 1, is.columns);
    double norm = residuals_of(is, s)[j], square = norm * norm;
    for (int64_t i = 0; i < height; i++)
        square += row_of(is, s, i)[j] * row_of(is, s, i)[j];
    if (is_safe_square(square))
        return sqrt(square);
    for (int64_t i = 0; i < height; i++)
        norm = length_of(norm, row_of(is, s, i)[j]);
    return norm;
}

/* Whether what is left of column j explains some target. It bounds the p-value of the t test. */
static int explains_a_target(const solver *s, int64_t j, double freedom)
{
    const layout is = s->is;
    for (int64_t k = is.columns; freedom > 0 && k < is.columns + is.targets; k++) {
        const double size = column_norm(is, s->data, k) + fabs(means_of(s->data)[k]) * s->data->root;
        const double left = fmax(residuals_of(is, s->data)[k], 0x1p-52 * size * sqrt(freedom));
        if (pow(left / hypot(left, row_of(is, s->data, j)[k]), freedom) < CHANCE / is.targets)
            return 1;
    }
    return 0;
}

/* Finds column j of the inverse of R with unit columns. It is the combination of them that has
 * left the pivot, and so also shows whether rounding could have left as much. Returns 0 if so. */
INLINE int invert_column(const spcg_model *model, solver *s, int64_t j)
{
    const layout is = s->is;
    const int64_t length = round_up(j + 1, LANES);
    const double per_norm = 1.0 / s->norms[j], pivot = row_of(is, s->data, j)[j] * per_norm;
    const double mean = model->intercept ? means_of(s->data)[j] * s->data->root * per_norm : 0.0;
    const double limit = fmax(model->rcond, model->ulps[j] * fabs(mean));
    double *inverse = row_of(is, s->work, j);
    vec squares = {0}, noise = {0}, of_means = {0};
    for (int64_t at = 0; at < length; at += LANES) {
        vec terms = {0};
        for (int64_t i = at; i < j; i++)
            terms -= row_of(is, s->data, i)[j] * per_norm * load(row_of(is, s->work, i) + at);
        store(inverse + at, terms);
        const vec rounded = terms * load(s->limits + at);
        squares += terms * terms;
        noise += rounded * rounded;
        of_means += terms * load(s->means + at);
    }
    const int is_clear = pivot * pivot > sum_lanes(noise) + limit * limit;
    if (!is_clear) {
        const double freedom = (double)(s->data->rows - model->intercept - is.columns);
        const int is_null = !(pivot > model->rcond * sqrt(1.0 + sum_lanes(squares)));
        if (is_null || !explains_a_target(s, j, freedom))
            return 0;
    }
    const double per_pivot = 1.0 / pivot, of_intercept = (sum_lanes(of_means) + mean) * per_pivot;
    for (int64_t at = 0; at < length; at += LANES) {
        const vec_mask is_own = first_lanes((int)(j + 1 - at)) & ~first_lanes((int)(j - at));
        const vec terms = blend(is_own, splat(1.0), load(inverse + at)) * per_pivot;
        store(inverse + at, terms);
        store(s->errors + at, load(s->errors + at) + terms * terms);
    }
    s->means[j] = mean;
    s->limits[j] = is_clear ? limit : model->rcond;
    s->intercept_error += of_intercept * of_intercept;
    return 1;
}

/* Takes each column that depends on earlier ones out of R, and finds the errors of the others. */
INLINE int64_t reveal_rank(const spcg_model *model, solver *s)
{
    const layout is = s->is;
    int64_t rank = 0;
    s->intercept_error = 1.0;
    for (int64_t j = 0; j < is.columns; j++) {
        if (s->norms[j] > LEAST_NORM && invert_column(model, s, j)) {
            rank++;
            continue;
        }
        s->norms[j] = 0.0;
        rotate_in(is, s->data, row_of(is, s->data, j), j + 1);
        memset(row_of(is, s->data, j), 0, 8 * (size_t)is.pitch);
        memset(row_of(is, s->work, j), 0, 8 * (size_t)is.pitch);
    }
    for (int64_t j = 0; j < is.columns; j++)
        s->errors[j] = sqrt(s->errors[j]) / s->norms[j];
    s->intercept_error = sqrt(s->intercept_error) / s->data->root;
    return rank;
}

/* Solves R x = b, where b has that stride. An unknown without a pivot is zero. */
INLINE void substitute(layout is, summary *R, const double *b, int64_t stride, double *x)
{
    for (int64_t i = is.columns - 1; i >= 0; i--) {
        const double *row = row_of(is, R, i);
        double left = b[i * stride];
        for (int64_t j = is.columns - 1; j > i; j--)
            left -= row[j] * x[j];
        x[i] = row[i] != 0.0 ? left / row[i] : 0.0;
    }
}

/* Makes `work` the root of H = R'R + ridge. The covariance is then inv(H) R'R inv(H). */
static void damp(double ridge, solver *s)
{
    const layout is = s->is;
    memcpy(s->work, s->data, (size_t)is.bytes);
    for (int64_t j = 0; j < is.columns; j++) {
        memset(s->row, 0, 8 * (size_t)is.pitch);
        s->row[j] = sqrt(ridge);
        rotate_in(is, s->work, s->row, j);
        s->errors[j] = 0.0;
    }
    s->intercept_error = 1.0 / s->data->root;
    for (int64_t r = 0; r < is.columns; r++) {
        for (int64_t j = 0; j < is.columns; j++)
            s->row[j] = j < r ? 0.0 : row_of(is, s->data, r)[j];
        for (int64_t i = r; i < is.columns; i++) {
            const double *upper = row_of(is, s->work, i), solved = s->row[i] /= upper[i];
            for (int64_t j = i + 1; j < is.columns; j++)
                s->row[j] -= solved * upper[j];
        }
        substitute(is, s->work, s->row, 1, s->spare);
        double of_intercept = 0.0;
        for (int64_t j = 0; j < is.columns; j++) {
            s->errors[j] = length_of(s->errors[j], s->spare[j]);
            of_intercept += means_of(s->data)[j] * s->spare[j];
        }
        s->intercept_error = length_of(s->intercept_error, of_intercept);
    }
}

/* Of target k at `coef`, which only a ridge keeps from fitting all the rows of R. */
static double damped_residual_norm(const solver *s, int64_t k)
{
    double norm = residuals_of(s->is, s->data)[k];
    for (int64_t i = 0; i < s->is.columns; i++) {
        const double *row = row_of(s->is, s->data, i);
        double left = row[k];
        for (int64_t j = i; j < s->is.columns; j++)
            left -= row[j] * s->coef[j];
        norm = length_of(norm, left);
    }
    return norm;
}

/* Returns 0 if a coefficient overflows. */
INLINE int write_target(const spcg_model *model, const solver *s, int64_t target,
                        const spcg_fits *fits, int64_t index)
{
    const layout is = s->is;
    const int64_t k = is.columns + target, own = index * is.targets + target;
    const int is_damped = model->ridge > 0.0;
    summary *R = is_damped ? s->work : s->data;
    substitute(is, R, row_of(is, R, 0) + k, is.pitch, s->coef);
    const double norm = is_damped ? damped_residual_norm(s, k) : residuals_of(is, s->data)[k];
    const int64_t freedom = s->data->rows - fits->rank[index];
    const double sigma = freedom > 0 ? norm / sqrt((double)freedom) : NAN;
    double intercept = means_of(s->data)[k];
    for (int64_t j = 0; j < is.columns; j++) {
        const int64_t at = (index * is.columns + j) * is.targets + target;
        const int is_fitted = is_damped || s->norms[j] > 0.0;
        fits->coef[at] = is_fitted ? s->coef[j] : NAN;
        fits->errors[at] = is_fitted ? sigma * s->errors[j] : NAN;
        intercept -= means_of(s->data)[j] * s->coef[j];
    }
    fits->intercept[own] = model->intercept ? intercept : 0.0;
    fits->intercept_errors[own] = model->intercept ? sigma * s->intercept_error : 0.0;
    fits->rss[own] = norm * norm;
    return isfinite(intercept);
}

static void write_no_fit(layout is, const spcg_fits *fits, int64_t index)
{
    const int64_t size = is.columns * is.targets;
    for (int64_t at = index * size; at < (index + 1) * size; at++)
        fits->coef[at] = fits->errors[at] = NAN;
    for (int64_t at = index * is.targets; at < (index + 1) * is.targets; at++)
        fits->intercept[at] = fits->intercept_errors[at] = fits->rss[at] = fits->tss[at] = NAN;
    fits->rank[index] = 0;
}

int KERNEL(solve_summary)(const spcg_model *model, summary *data, void *workspace,
                          const spcg_fits *fits, int64_t index)
{
    const layout is = layout_of(model);
    fits->rows[index] = data->rows;
    if (data->rows < model->least_rows || data->root < LEAST_NORM) {
        write_no_fit(is, fits, index);
        return 1;
    }
    solver s = {.is = is, .data = data, .work = workspace};
    double **vectors[] = {&s.means, &s.limits, &s.errors, &s.norms, &s.row, &s.spare, &s.coef};
    UNROLL for (int v = 0; v < 7; v++)
        *vectors[v] = row_of(is, s.work, is.columns + v);
    for (int64_t at = 0; at < 3 * is.pitch; at += LANES)
        store(s.means + at, (vec){0});

    int is_finite = 1;
    for (int64_t k = 0; k < is.targets; k++) {
        const double norm = column_norm(is, data, is.columns + k);
        fits->tss[index * is.targets + k] = norm * norm;
        is_finite &= isfinite(norm) != 0;
    }
    if (!model->intercept) {
        scale_vector(means_of(data), data->root, s.row, is.pitch);
        rotate_in(is, data, s.row, 0);
    }
    for (int64_t j = 0; j < is.columns; j++) {
        s.norms[j] = column_norm(is, data, j);
        is_finite &= isfinite(s.norms[j]) != 0;
    }
    fits->rank[index] = model->intercept + reveal_rank(model, &s);
    if (model->ridge > 0.0)
        damp(model->ridge, &s);
    for (int64_t k = 0; k < is.targets; k++)
        is_finite &= write_target(model, &s, k, fits, index);
    return is_finite;
}
