/* $title
 *
 * Written by jsmjls $version. Plain C99: it allocates nothing, keeps no global state and needs no
 * library. Do not build it with -ffast-math, which removes its tests for NaN.
 *
 * The call
 *
 *     jsm_controller controller;
 *     jsm_init(&controller);
 *     for (;;) {
//if discrete
 *         ... once every JSM_DT, read the mode and $reading ...
 *         status = jsm_step(&controller, mode, $reading, u);
//else
 *         ... read the time t, the mode and $reading ...
 *         status = jsm_step(&controller, t, mode, $reading, u);
//end
 *         ... apply u, and hold it until the next call ...
 *     }
 *
 * The law
 *
//if observer
 *     u = K z + k, where z estimates the state from the measurement y:
//if discrete
 *     z+ = A z + B u + drift + H (y - C z)
//else
 *     z' = A z + B u + drift + H (y - C z), solved exactly with all but z held between calls
//end
//else
 *     u = K x + k
//end
 *
 *     The gains go by the mode, the time and the age, which is the time since the mode last
 *     changed. They are linear between the points of a table, and constant outside it: past the
 *     horizon, and at any greater age, the last gain is held. That is not an error.
 *
 *     $summary
 *
 * Units
 *
 *     Times and ages are in $unit, and time is zero at the start of the horizon.
 *     Vectors are in the units of the problem. Matrices are stored row by row.
 *     No pointer may be null.
 */

#ifndef JSM_H_INCLUDED
#define JSM_H_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#define JSM_MODES $modes
#define JSM_STATES $states
#define JSM_INPUTS $inputs
//if observer
#define JSM_OUTPUTS $outputs
//end
//if discrete
#define JSM_DT $dt
//end

/* The modes. If they are detected late or wrongly, pass the last one reported. */
enum {
$mode_names
};
//if state_names

/* Indices of the state. */
enum {
$state_names
};
//end
//if input_names

/* Indices of u. */
enum {
$input_names
};
//end

/* A status is JSM_OK, or any of these flags together. Whatever it is, the results are finite. */
enum {
    JSM_OK = 0,
    /* The mode is unknown. The results are zero, and the last known stay goes on. */
    JSM_BAD_MODE = 1,
    /* A time or an age is NaN or infinite. The results are zero, and nothing else changes. */
    JSM_BAD_TIME = 2,
    /* A time or an age is negative, or the time is before that of the last step. The nearest
     * valid one is used. */
    JSM_CLAMPED = 4,
//if observer
    /* An entry of y is NaN or infinite. The estimate runs on the model alone until the next. */
    JSM_BAD_READING = 8,
    /* The estimate or the control overflowed. The estimate starts again, or u is zero. */
//else
    /* An entry of x is NaN or infinite. u is zero. */
    JSM_BAD_READING = 8,
    /* The control overflowed. u is zero. */
//end
    JSM_OVERFLOW = 16
};

/* All that one loop remembers. Read it freely, and change it through the functions below. */
typedef struct {
    int mode;        /* the last known mode, or -1 before there is one */
    double t;        /* the time of the last step */
    double age;      /* the age at the last step */
    double entered;  /* the time at which the stay began */
    double next_age; /* the age given for the next step, or -1 */
//if discrete
    double steps;    /* the steps taken, in a type that never wraps round */
//end
//if observer
    int measured;    /* whether y was usable at the last step */
    double z[JSM_STATES];  /* the estimate at the last step */
    double y[JSM_OUTPUTS]; /* the measurement then */
    double u[JSM_INPUTS];  /* the input since then */
//end
} jsm_controller;

/* Start a loop, or start it again. The first step begins a stay, at age zero. */
void jsm_init(jsm_controller *controller);

/* Take one sample, and give the control. A stay begins at the first step that shows its mode.
//if discrete
 * The first call is at time zero, and each call is JSM_DT after the one before, whatever its
 * status. Returns a status. */
int jsm_step(jsm_controller *controller, int mode,
$step_indent const double $reading[$reading_size], double u[JSM_INPUTS]);
//else
 * Samples need not be evenly spaced. Returns a status. */
int jsm_step(jsm_controller *controller, double t, int mode,
$step_indent const double $reading[$reading_size], double u[JSM_INPUTS]);
//end

/* Say what the age will be at the next step, if you know better than the samples do: the first stay
 * was under way, or a jump was timed between samples. Returns a status. */
int jsm_set_age(jsm_controller *controller, double age);
//if observer

/* After a step, tell the observer the input that was really applied, as when it saturates.
 * Returns JSM_BAD_READING, and changes nothing, if an entry is NaN or infinite. */
int jsm_applied(jsm_controller *controller, const double u[JSM_INPUTS]);
//end

/* Look up the gain K and the feedforward k, with no loop. Returns a status. */
int jsm_gain(double t, int mode, double age,
$gain_indent double K[JSM_INPUTS * JSM_STATES], double k[JSM_INPUTS]);

#ifdef __cplusplus
}
#endif

#endif
