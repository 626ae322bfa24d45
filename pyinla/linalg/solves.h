/* Triangular solves with the factor of supernodal.h. A few right-hand sides are k vectors of length n, one after
   the other; many are interleaved, k values to a node, so that level-3 BLAS applies. */

/* x = S inverse(L) x, by the supernodes from `begin` up to `end` */
VECTORISED static void forward(const Layout *y, int begin, int end, const double *L, double *vectors, int k,
                               double *restrict work) {
    int64_t n = y->first[y->count];
    for (int s = begin; s < end; s++) {
        int w = WIDTH(y, s);
        int64_t m = HEIGHT(y, s);
        const double *block = L + y->start[s];
        const int32_t *rows = y->rows + y->row_start[s];
        for (double *x = vectors; x < vectors + k * n; x += n) {
            double *own = x + y->first[s];
            if (w <= 2) {
                for (int j = 0; j < w; j++) {
                    double value = own[j] *= 1 / block[j + j * m];
                    for (int i = j + 1; i < m; i++) x[rows[i]] -= value * block[i + j * m];
                }
            } else {
                for (int j = 0; j < w; j++) {
                    own[j] *= 1 / block[j + j * m];
                    subtract_columns(w - j - 1, 1, block + j + 1 + j * m, m, own + j, 1, own + j + 1);
                }
                memset(work, 0, (m - w) * sizeof(double));
                subtract_columns(m - w, w, block + w, m, own, 1, work);
                for (int i = w; i < m; i++) x[rows[i]] += work[i - w];
            }
            if (y->sign[s] < 0) scale(w, -1, own);
        }
    }
}

/* x = inverse(L)' x */
VECTORISED static void backward(const Layout *y, int begin, int end, const double *L, double *vectors, int k,
                                double *restrict work) {
    int64_t n = y->first[y->count];
    for (int s = end - 1; s >= begin; s--) {
        int w = WIDTH(y, s);
        int64_t m = HEIGHT(y, s);
        const double *block = L + y->start[s];
        const int32_t *rows = y->rows + y->row_start[s];
        for (double *x = vectors; x < vectors + k * n; x += n) {
            double *own = x + y->first[s];
            if (w <= 2) {
                for (int j = w - 1; j >= 0; j--) {
                    double sum = own[j];
                    for (int i = m - 1; i > j; i--) sum -= block[i + j * m] * x[rows[i]];
                    own[j] = sum * (1 / block[j + j * m]);
                }
                continue;
            }
            for (int i = w; i < m; i++) work[i] = x[rows[i]];
            for (int j = 0; j < w; j++) own[j] -= dot(m - w, block + w + j * m, work + w);
            for (int j = w - 1; j >= 0; j--)
                own[j] = (own[j] - dot(w - j - 1, block + j + 1 + j * m, own + j + 1)) * (1 / block[j + j * m]);
        }
    }
}

/* A task works forwards on its thread's own copy of x, and leaves what it would add to later rows in `sent`. */
static void forward_task(const Layout *y, int task, const double *L, double *x, int k, double *sent, int32_t *progress,
                         double *copy, double *work) {
    int64_t n = y->first[y->count], low = y->first[y->task_first[task]], high = y->first[y->task_end[task]];
    for (int r = 0; r < k; r++) memcpy(copy + r * n + low, x + r * n + low, (high - low) * sizeof(double));
    for (int64_t e = y->received_start[task]; e < y->received_start[task + 1]; e++) {
        int64_t i = y->received[e];
        wait_for(progress, y->outer[i].source);
        for (int r = 0; r < k; r++) copy[r * n + y->outer[i].row] += sent[i * k + r];
    }
    for (int64_t i = y->outer_start[task]; i < y->outer_start[task + 1]; i++)
        for (int r = 0; r < k; r++) copy[r * n + y->outer[i].row] = 0;
    forward(y, y->task_first[task], y->task_end[task], L, copy, k, work);
    for (int64_t i = y->outer_start[task]; i < y->outer_start[task + 1]; i++)
        for (int r = 0; r < k; r++) sent[i * k + r] = copy[r * n + y->outer[i].row];
    for (int r = 0; r < k; r++) memcpy(x + r * n + low, copy + r * n + low, (high - low) * sizeof(double));
}

/* x = inverse(K) x. The queue holds each task forwards, then each backwards, and `progress` a flag for each of these. */
static void solve_by_tasks(const Layout *y, const double *L, double *x, int k, double *sent, int32_t *progress,
                           double *copy, double *work) {
    int last = 2 * y->tasks - 1;
    for (int turn; (turn = TAKE(progress + NEXT_TASK)) <= last; STORE(progress + DONE + turn, 1)) {
        if (turn < y->tasks) {
            forward_task(y, turn, L, x, k, sent, progress, copy, work);
            continue;
        }
        int task = last - turn;
        wait_for(progress, task);
        for (int64_t i = y->outer_start[task]; i < y->outer_start[task + 1]; i++)
            wait_for(progress, last - y->outer[i].target);
        backward(y, y->task_first[task], y->task_end[task], L, x, k, work);
    }
}

VECTORISED static void forward_interleaved(const Layout *y, const double *L, double *X, int64_t k, double *work) {
    for (int s = 0; s < y->count; s++) {
        int w = WIDTH(y, s), m = HEIGHT(y, s);
        const double *block = L + y->start[s];
        const int32_t *rows = y->rows + y->row_start[s];
        double *own = X + y->first[s] * k;
        int any = 0;
        for (int64_t i = 0; i < w * k && !any; i++) any = own[i] != 0;
        if (!any) continue; /* sparse right-hand sides reach few supernodes */
        divide_transposed(k, w, own, k, block, m);
        if (w <= 4) {
            for (int i = w; i < m; i++) subtract_columns(k, w, own, k, block + i, m, X + rows[i] * k);
        } else {
            gemm('N', 'T', k, m - w, w, 1, own, k, block + w, m, 0, work, k);
            for (int i = w; i < m; i++)
                for (int r = 0; r < k; r++) X[rows[i] * k + r] -= work[(i - w) * k + r];
        }
        if (y->sign[s] < 0) scale(w * k, -1, own);
    }
}

VECTORISED static void backward_interleaved(const Layout *y, const double *L, double *X, int64_t k, double *work) {
    for (int s = y->count - 1; s >= 0; s--) {
        int w = WIDTH(y, s);
        int64_t m = HEIGHT(y, s);
        const double *block = L + y->start[s];
        const int32_t *rows = y->rows + y->row_start[s];
        double *own = X + y->first[s] * k;
        if (w <= 2) {
            for (int j = 0; j < w; j++)
                for (int i = w; i < m; i++) subtract_columns(k, 1, X + rows[i] * k, k, block + i + j * m, 1, own + j * k);
        } else if (m > w) {
            for (int i = w; i < m; i++) memcpy(work + (i - w) * k, X + rows[i] * k, k * sizeof(double));
            gemm('N', 'N', k, w, m - w, -1, work, k, block + w, m, 1, own, k);
        }
        divide(k, w, own, k, block, m);
    }
}

/* Replaces z on the negative pivots so that L S z is zero there. With standard normal z on the others,
   inverse(L)' z then has the covariance inverse(K) on the positive nodes, if K is zero among the negative ones. */
VECTORISED static void balance(const Layout *y, const double *L, double *z, double *sums, double *restrict work) {
    memset(sums, 0, y->first[y->count] * sizeof(double));
    for (int s = 0; s < y->count; s++) {
        int w = WIDTH(y, s);
        int64_t m = HEIGHT(y, s);
        const double *block = L + y->start[s];
        const int32_t *rows = y->rows + y->row_start[s];
        double *own = z + y->first[s];
        if (y->sign[s] < 0)
            for (int j = 0; j < w; j++) {
                own[j] = sums[rows[j]] / block[j + j * m];
                for (int i = j + 1; i < w; i++) sums[rows[i]] -= own[j] * block[i + j * m];
            }
        memset(work, 0, (m - w) * sizeof(double));
        subtract_columns(m - w, w, block + w, m, own, 1, work);
        for (int i = w; i < m; i++) sums[rows[i]] -= y->sign[s] * work[i - w];
    }
}
