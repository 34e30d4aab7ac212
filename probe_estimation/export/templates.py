"""The fixed text of the header and of the source file."""

from string import Template

HEADER = Template("""\
$banner
/* Pipeline: $pipeline */
#ifndef ${NAME}_FILTER_H
#define ${NAME}_FILTER_H
#define ${NAME}_EXPORT_ID $stamp

#ifdef __cplusplus
extern "C" {
#endif

$enumerations

/* What predict and update return. After BAD_INPUT the filter is as it was. */
enum { ${NAME}_BAD_INPUT = -1, $statuses };

/* The whole filter. It holds no pointers, so it may be copied and saved. */
typedef struct {
$fields
} ${name}_filter;

/* Start from the exported prior. To start from another, set mean and factor afterwards. */
void ${name}_init(${name}_filter *f);
$restart
/* Advance by dt >= 0; zero leaves the belief as it is. u may be NULL if the transition takes no input. */$integration
int ${name}_predict(${name}_filter *f, $real dt, const $real *u);

/* Condition on z, in which NaN marks a missing component. A NULL u stands for the latest input given. */
int ${name}_update(${name}_filter *f, const $real *z, const $real *u);

#ifdef __cplusplus
}
#endif
#endif
""")

SOURCE = Template("""\
$banner
#include <float.h>
#include <math.h>

#include "$header"

#if ${NAME}_EXPORT_ID != $stamp
#error "The header is from another export. Export both files again."
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The filter relies on NaN. Compile this file without fast-math options."
#endif
#if $digits
#error "The filter needs $kind."
#endif

typedef $real real;

/* Loops that only copy write through this, so that an optimiser does not turn them into calls to the C library. */
#define VOLATILE(array) ((volatile real *)(array))

static void fill(real *to, real value, long count) {
  for (long k = 0; k < count; ++k) VOLATILE(to)[k] = value;
}

$definitions

/* Keeps an input, or returns 0 if it is not finite. */
static int take_input(${name}_filter *f, const $real *u) {
$take_input
  return 1;
}

void ${name}_init(${name}_filter *f) {
$init
}

int ${name}_predict(${name}_filter *f, $real dt, const $real *u) {
  if (!isfinite(dt) || dt < 0$predict_needs || !take_input(f, u)) return ${NAME}_BAD_INPUT;
  f->dt = dt;
$tick
  if (dt > 0) run_prediction(f);
  return f->status;
}

int ${name}_update(${name}_filter *f, const $real *z, const $real *u) {
  if (!z$update_needs) return ${NAME}_BAD_INPUT;
  real reading[${NAME}_OUTPUTS]; /* a copy, since z may point into the struct */
  for (int k = 0; k < ${NAME}_OUTPUTS; ++k) {
    if (isinf(z[k])) return ${NAME}_BAD_INPUT;
    reading[k] = z[k];
  }
  if (!take_input(f, u)) return ${NAME}_BAD_INPUT;
  run_correction(f, reading);
  return f->status;
}
""")

COPY = """\
static void copy(real *to, const real *from, long count) {
  for (long k = 0; k < count; ++k) VOLATILE(to)[k] = from[k];
}"""

TICK = "  f->time += dt;"

KAHAN_TICK = """\
  /* Kahan's summation. A plain sum of floats would drift, and stop once dt is below its last digit. */
  const float before = f->time, step = dt - f->time_error;
  f->time = before + step;
  f->time_error = (f->time - before) - step;"""

RESTART = """
/* This filter holds several Gaussians. After setting mean and factor, call this to replace them with that one. */
void {name}_restart({name}_filter *f);
"""

TAKE_INPUT = """\
  if (!u) return 1;
  for (int k = 0; k < {count}; ++k)
    if (!isfinite(u[k])) return 0;
  copy(f->input, u, {count});
  f->has_input = 1;"""

TAKE_NEXT_INPUT = """\
  if (!u && !f->has_input) return 1;
  for (int k = 0; u && k < {count}; ++k)
    if (!isfinite(u[k])) return 0;
  copy(f->input_before, f->has_input ? f->input : u, {count});
  if (u) copy(f->input, u, {count});
  f->has_input = 1;"""

HOLDS = {
    "forward": "The latest input given before holds during the step, and u from its end on. A NULL u changes nothing.",
    "linear": "The input runs straight from the latest one given before to u. A NULL u keeps it constant.",
}
EXACT = "The rate is affine, and is solved exactly, by a series and at most {limit} doublings."
STEPS = "An integration tries at most step_limit = {limit} steps. If it needs more, the status is NON_FINITE."
WORK = "In the worst case, a call takes about {operations:.0e} operations."
