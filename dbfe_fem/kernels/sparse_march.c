/* Diagonally implicit Runge-Kutta steps of sparse linear equations, one equation for each lane. It follows
 * sparse.c, whose products and factors it uses.
 *
 * The first `loads` of the inputs are loads, and the others are values at the `fixed` dofs. An input is its
 * vector times its amplitude, and is passed over where its clock is zero. */

typedef struct {
  long size, free, entries, inputs, loads, held;
  const int *starts, *columns, *fixed, *order, *factor_starts, *pivots, *factor_columns, *sources;
  const lanes *mass, *stiffness, *vectors;
  lanes *matrix, *factors, *residual, *change, *work;
  double length;
} Equation;

static inline void add_product(const Equation *e, const lanes *entries, const lanes *vector) {
  multiply(e->size, LANES, 1, e->starts, e->columns, (const double *)entries, (const double *)vector,
           (const double *)e->residual, (double *)e->residual);
}

/* A backward Euler step from `origin` to `stage`. The matrix is factorised when the length changes. */
static void solve(Equation *e, double length, const double *clocks, const lanes *amplitudes,
                  const lanes *origin, lanes *stage) {
  if (length != e->length) {
    for (long k = 0; k < e->entries; k++) e->matrix[k] = e->mass[k] * (1 / length) + e->stiffness[k];
    factorise(e->free, LANES, e->factor_starts, e->pivots, e->factor_columns, e->sources,
              (const double *)e->matrix, e->factors, e->work);
    e->length = length;
  }
  for (long i = 0; i < e->size; i++) stage[i] = origin[i], e->residual[i] = e->change[i] = ZERO;
  for (long j = 0; j < e->held; j++) stage[e->fixed[j]] = ZERO;
  for (long k = 0; k < e->inputs; k++) {
    const lanes *vector = e->vectors + k * e->size;
    if (clocks[k] && k < e->loads)
      for (long i = 0; i < e->size; i++) e->residual[i] += amplitudes[k] * vector[i];
    else if (clocks[k])
      for (long j = 0; j < e->held; j++) stage[e->fixed[j]] += amplitudes[k] * vector[e->fixed[j]];
  }
  add_product(e, e->stiffness, stage);
  if (e->held) {
    for (long j = 0; j < e->held; j++) e->change[e->fixed[j]] = (stage[e->fixed[j]] - origin[e->fixed[j]]) / length;
    add_product(e, e->mass, e->change);
  }
  substitute(e->free, LANES, 1, e->order, e->factor_starts, e->pivots, e->factor_columns, e->factors,
             (const double *)e->residual, (double *)e->change, e->work);
  for (long i = 0; i < e->free; i++) stage[e->order[i]] -= e->change[e->order[i]];
}

/* `u` holds the start, which `first` stages settle. After them and after each step, `record` (steps + 1,
 * taps) gets the taps' values, and row `slots[step]` of `states` gets u unless that is negative. `room` has
 * space for the matrix, its factors, and 5 + `count` vectors. */
void march(long size, long free, long inputs, long loads, long held, long steps, long count, long first,
           long taps, const int *starts, const int *columns, const int *fixed, const int *order,
           const int *factor_starts, const int *pivots, const int *factor_columns, const int *sources,
           const int *tap_starts, const int *tap_columns, const double *tap_entries, const int *slots,
           const double *origins, const double *lengths, const double *clocks, const lanes *amplitudes,
           const lanes *mass, const lanes *stiffness, const lanes *vectors, lanes *u, lanes *record,
           lanes *states, lanes *room) {
  lanes *origin = room + 3 * size, *stage = origin + size, *moves = stage + size, *matrix = moves + count * size;
  Equation e = {size, free, starts[size], inputs, loads, held, starts, columns, fixed, order, factor_starts,
                pivots, factor_columns, sources, mass, stiffness, vectors, matrix, matrix + starts[size], room,
                room + size, room + 2 * size, 0};
  for (long step = 0; step <= steps; step++) {
    long stages = step ? count : first;
    for (long number = 0; number < stages; number++, clocks += inputs, amplitudes += inputs) {
      for (long i = 0; i < size; i++) {
        lanes sum = u[i];
        for (long k = 0; k < number; k++) sum += origins[number * count + k] * moves[k * size + i];
        origin[i] = sum;
      }
      solve(&e, *lengths++, clocks, amplitudes, origin, stage);
      for (long i = 0; i < size; i++) moves[number * size + i] = stage[i] - u[i];
    }
    if (stages) __builtin_memcpy(u, stage, size * sizeof(lanes));
    multiply(taps, LANES, 0, tap_starts, tap_columns, tap_entries, (const double *)u, 0,
             (double *)(record + step * taps));
    if (slots[step] >= 0) __builtin_memcpy(states + slots[step] * size, u, size * sizeof(lanes));
  }
}
