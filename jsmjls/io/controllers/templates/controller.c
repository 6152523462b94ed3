/* $title
 *
 * Written by jsmjls $version. The header says how to call it.
 */

$include

enum { MODES = JSM_MODES, STATES = JSM_STATES, INPUTS = JSM_INPUTS };
//if observer
enum { OUTPUTS = JSM_OUTPUTS };
//end
enum { TIMES = $times, AGES = $ages };

/* Values by mode, time and age. One that does not vary along an axis has one point on it. */
typedef struct {
    const double *values;
    long times, ages, size;
} Table;

$tables

/* Vectors ------------------------------------------------------------------------------------- */

/* Infinity less itself is NaN, and NaN equals nothing. */
static int is_finite(double value)
{
    return value - value == 0.0;
}

static int all_finite(const double *vector, int size)
{
    for (int i = 0; i < size; i++)
        if (!is_finite(vector[i]))
            return 0;
    return 1;
}

static void clear(double *vector, int size)
{
    for (int i = 0; i < size; i++)
        vector[i] = 0.0;
}

static void copy(double *to, const double *from, int size)
{
    for (int i = 0; i < size; i++)
        to[i] = from[i];
}

/* sum += matrix vector */
static void add_product(double *sum, const double *matrix, const double *vector, int rows,
                        int columns)
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++)
            sum[i] += matrix[i * columns + j] * vector[j];
}

/* Looking up ---------------------------------------------------------------------------------- */

/* The points on either side of a value, and its share of the way from one to the other. */
typedef struct {
    long below, above;
    double share;
} Bracket;
//if discrete

/* When the step that holds `time` began, forgiving rounding. */
static double whole_steps(double time)
{
    const double steps = time / JSM_DT * (1.0 + 1e-9) + $rounding;
    return steps < 1e15 ? JSM_DT * (double)(long long)steps : time;
}
//end

static Bracket bracket(const double *points, long count, double value)
{
    Bracket found = {0, count - 1, 0.0};

//if discrete
    value = whole_steps(value);
//end
    if (value <= points[found.below]) {
        found.above = found.below;
    } else if (value >= points[found.above]) {
        found.below = found.above;
    } else {
        while (found.above - found.below > 1) {
            const long middle = found.below + (found.above - found.below) / 2;
            if (points[middle] <= value)
                found.below = middle;
            else
                found.above = middle;
        }
        found.share = (value - points[found.below]) / (points[found.above] - points[found.below]);
    }
    return found;
}

static double between(double first, double second, double share)
{
    return first + share * (second - first);
}

/* The mode must be known, and the time and the age finite and not negative. */
static void look_up(double *out, const Table *table, int mode, double t, double age)
{
    const Bracket when = bracket(times, table->times, t);
    const Bracket old = bracket(ages + (long)mode * AGES, table->ages, age);
    const long row = table->ages * table->size;
    const double *early = table->values + (mode * table->times + when.below) * row;
    const double *late = table->values + (mode * table->times + when.above) * row;

    for (long i = 0; i < table->size; i++) {
        const long younger = old.below * table->size + i, older = old.above * table->size + i;
        out[i] = between(between(early[younger], early[older], old.share),
                         between(late[younger], late[older], old.share), when.share);
    }
}

static int is_known(int mode)
{
    return mode >= 0 && mode < MODES;
}

static int clamp(double *value, double least)
{
    if (*value >= least)
        return JSM_OK;
    *value = least;
    return JSM_CLAMPED;
}

int jsm_gain(double t, int mode, double age,
$gain_indent double K[JSM_INPUTS * JSM_STATES], double k[JSM_INPUTS])
{
    int status = is_known(mode) ? JSM_OK : JSM_BAD_MODE;

    clear(K, INPUTS * STATES);
    clear(k, INPUTS);
    if (!is_finite(t) || !is_finite(age))
        status |= JSM_BAD_TIME;
    if (status != JSM_OK)
        return status;

    status = clamp(&t, 0.0) | clamp(&age, 0.0);
    look_up(K, &table_K, mode, t, age);
//if feedforward
    look_up(k, &table_feedforward, mode, t, age);
//end
    return status;
}
//if observer

/* The observer -------------------------------------------------------------------------------- */
//if continuous

enum { TERMS = 14 }; /* of the series, which reach rounding for a matrix of norm 1/2 */

/* product = scale left right, for square matrices. */
static void multiply(double *product, double scale, const double *left, const double *right)
{
    for (int i = 0; i < STATES; i++)
        for (int j = 0; j < STATES; j++) {
            double sum = 0.0;
            for (int k = 0; k < STATES; k++)
                sum += left[i * STATES + k] * right[k * STATES + j];
            product[i * STATES + j] = scale * sum;
        }
}

/* The greatest sum of sizes in a row. */
static double norm(const double *matrix)
{
    double most = 0.0;

    for (int i = 0; i < STATES; i++) {
        double sum = 0.0;
        for (int j = i * STATES; j < (i + 1) * STATES; j++)
            sum += matrix[j] < 0.0 ? -matrix[j] : matrix[j];
        if (sum > most)
            most = sum;
    }
    return most;
}

/* Solve z' = F z + forcing over a period, by scaling and squaring, so that no stiffness and no
 * period can make it unstable. The flow is z + D z + g: keeping D = exp(F h) - I apart from the
 * identity saves the slow states from rounding. */
static void flow(double *z, const double *F, const double *forcing, double period)
{
    double D[STATES * STATES] = {0.0}, work[STATES * STATES];
    double g[STATES] = {0.0}, before[STATES];
    const double rate = norm(F);
    double h = period;
    int halvings = 0;

    for (; rate * h > 0.5; halvings++)
        h /= 2.0;

    /* Horner's rule leaves work = I + F h / 2! + (F h)^2 / 3! + ..., and D = F h work. */
    for (int term = TERMS; term >= 1; term--) {
        copy(work, D, STATES * STATES);
        for (int i = 0; i < STATES; i++)
            work[i * STATES + i] += 1.0;
        multiply(D, h / term, F, work);
    }
    for (int i = 0; i < STATES; i++)
        before[i] = h * forcing[i];
    add_product(g, work, before, STATES, STATES);

    /* Over twice the time, g becomes 2 g + D g, and D becomes 2 D + D D. */
    for (; halvings > 0; halvings--) {
        copy(before, g, STATES);
        for (int i = 0; i < STATES; i++)
            g[i] *= 2.0;
        add_product(g, D, before, STATES, STATES);
        multiply(work, 1.0, D, D);
        for (int i = 0; i < STATES * STATES; i++)
            D[i] = 2.0 * D[i] + work[i];
    }

    add_product(g, D, z, STATES, STATES);
    for (int i = 0; i < STATES; i++)
        z[i] += g[i];
}
//end

/* The estimate moves by F z + forcing, with F = A - H C and forcing = B u + drift + H y. */
static void dynamics(double *F, double *forcing, const jsm_controller *last)
{
    double B[STATES * INPUTS], C[OUTPUTS * STATES], H[STATES * OUTPUTS];

    look_up(F, &table_A, last->mode, last->t, last->age);
    look_up(B, &table_B, last->mode, last->t, last->age);
//if drift
    look_up(forcing, &table_drift, last->mode, last->t, last->age);
//else
    clear(forcing, STATES);
//end
    add_product(forcing, B, last->u, STATES, INPUTS);
    if (!last->measured)
        return;

    look_up(C, &table_C, last->mode, last->t, last->age);
    look_up(H, &table_H, last->mode, last->t, last->age);
    add_product(forcing, H, last->y, STATES, OUTPUTS);
    for (int i = 0; i < STATES; i++)
        for (int j = 0; j < STATES; j++)
            for (int k = 0; k < OUTPUTS; k++)
                F[i * STATES + j] -= H[i * OUTPUTS + k] * C[k * STATES + j];
}

/* Bring the estimate from the last step to this one. */
static int advance(jsm_controller *controller, double t, int mode)
{
    double F[STATES * STATES], forcing[STATES];

    dynamics(F, forcing, controller);
//if discrete
    add_product(forcing, F, controller->z, STATES, STATES);
    copy(controller->z, forcing, STATES);
//else
    flow(controller->z, F, forcing, t - controller->t);
//end
//if reset
    if (mode != controller->mode) {
        double reset[STATES * STATES], after[STATES] = {0.0};

        look_up(reset, &table_reset, mode, t, 0.0);
        add_product(after, reset, controller->z, STATES, STATES);
        copy(controller->z, after, STATES);
    }
//else
    (void)t, (void)mode; /* Only a plant with resets needs both. */
//end
    if (all_finite(controller->z, STATES))
        return JSM_OK;
    copy(controller->z, start, STATES);
    return JSM_OVERFLOW;
}

int jsm_applied(jsm_controller *controller, const double u[JSM_INPUTS])
{
    if (!all_finite(u, INPUTS))
        return JSM_BAD_READING;
    copy(controller->u, u, INPUTS);
    return JSM_OK;
}
//end

/* The loop ------------------------------------------------------------------------------------ */

void jsm_init(jsm_controller *controller)
{
    const jsm_controller fresh = {.mode = -1, .next_age = -1.0};

    *controller = fresh;
//if observer
    copy(controller->z, start, STATES);
//end
}

int jsm_set_age(jsm_controller *controller, double age)
{
    if (!is_finite(age))
        return JSM_BAD_TIME;
    controller->next_age = age;
    return clamp(&controller->next_age, 0.0);
}

static void track(jsm_controller *controller, double t, int mode)
{
    if (controller->next_age >= 0.0 && is_known(mode)) {
        controller->entered = t - controller->next_age;
        controller->next_age = -1.0;
    } else if (mode != controller->mode) {
        controller->entered = t;
    }
    controller->mode = mode;
    controller->t = t;
    controller->age = t - controller->entered;
}

/* u = K x + k, or zero if that is not finite. */
static int control(double *u, const jsm_controller *controller, const double *x)
{
    double K[INPUTS * STATES];
    const int status = jsm_gain(controller->t, controller->mode, controller->age, K, u);

    add_product(u, K, x, INPUTS, STATES);
    if (all_finite(u, INPUTS))
        return status;
    clear(u, INPUTS);
    return status | JSM_OVERFLOW;
}

//if discrete
int jsm_step(jsm_controller *controller, int mode,
$step_indent const double $reading[$reading_size], double u[JSM_INPUTS])
{
    const double t = JSM_DT * controller->steps++;
//else
int jsm_step(jsm_controller *controller, double t, int mode,
$step_indent const double $reading[$reading_size], double u[JSM_INPUTS])
{
//end
    const int usable = all_finite($reading, $reading_size), known = is_known(mode);
    int status = (usable ? JSM_OK : JSM_BAD_READING) | (known ? JSM_OK : JSM_BAD_MODE);
    double result[INPUTS] = {0.0};

//if continuous
    if (!is_finite(t)) {
        clear(u, INPUTS);
        return status | JSM_BAD_TIME;
    }
    status |= clamp(&t, controller->t);
//end
    if (!known)
        mode = controller->mode;
//if observer
    if (is_known(controller->mode))
        status |= advance(controller, t, mode);
    track(controller, t, mode);
    if (known)
        status |= control(result, controller, controller->z);

    controller->measured = usable;
    if (usable)
        copy(controller->y, y, OUTPUTS);
    copy(controller->u, result, INPUTS);
//else
    track(controller, t, mode);
    if (known && usable)
        status |= control(result, controller, x);
//end
    copy(u, result, INPUTS);
    return status;
}
