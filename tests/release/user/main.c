/* A user's firmware: every call, constant and field that the release documents. */
#include <math.h>
#include <stdio.h>

#include "cell.h"

static void show(int code, const cell_filter *f) {
  printf("%d %d %d %d %d %d", code, (int)f->status, (int)f->worst_status, (int)f->streak, (int)f->backed_out,
         (int)f->gated);
  printf(" %.17g %.17g %.17g %.17g", f->time, f->innovation[CELL_OUTPUT_VOLTAGE], f->nis, f->log_likelihood);
  printf(" %.17g %.17g", f->mean[CELL_STATE_SOC], f->mean[CELL_STATE_POLARIZATION]);
  for (int k = 0; k < CELL_STATES * CELL_STATES; ++k) printf(" %.17g", f->covariance[k]);
  printf("\n");
}

int main(void) {
  const double readings[] = {3.89, 3.90, NAN, 9.0, 3.88};
  double u[CELL_INPUTS], z[CELL_OUTPUTS];
  cell_filter filter, copy;

  cell_init(&filter);
  show(CELL_OK, &filter);
  u[CELL_INPUT_CURRENT] = -1.5;
  for (int k = 0; k < 5; ++k) {
    z[CELL_OUTPUT_VOLTAGE] = readings[k];
    show(cell_predict(&filter, 0.5 * k, u), &filter);
    show(cell_update(&filter, z, k % 2 ? NULL : u), &filter);
  }
  show(cell_predict(&filter, -1.0, u) - CELL_BAD_INPUT, &filter);

  copy = filter;
  show(cell_predict(&copy, 1.0, u) + 10 * CELL_REPAIRED + 100 * CELL_NON_FINITE, &copy);

  cell_init(&copy);
  for (int k = 0; k < CELL_STATES; ++k) copy.mean[k] = filter.mean[k];
  for (unsigned k = 0; k < sizeof copy.factor / sizeof copy.factor[0]; ++k) copy.factor[k] = filter.factor[k];
  show(cell_update(&copy, z, u), &copy);
  return 0;
}
