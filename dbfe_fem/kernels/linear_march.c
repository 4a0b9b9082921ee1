/* Diagonally implicit Runge-Kutta steps of small linear equations, one draw after the other.
 *
 * A stage is the product of a matrix with its origin and its inputs, which stand one after the other. The
 * matrices are stored by columns, each filled up to `height` rows. `origins` are the shares of earlier stages'
 * changes that a stage starts from. If the equation `is_diagonal`, one column holds the diagonal that takes the
 * origin to the stage. Each stride says how far an array moves on from one draw to the next. */

#define ROWS (4 * LANES)

/* Adds the product to the result. */
static inline void apply(long height, long columns, const double *matrix, const double *vector, double *result) {
  for (long row = 0; row < height; row += ROWS) {
    lanes *sums = (lanes *)(result + row), a = sums[0], b = sums[1], c = sums[2], d = sums[3];
    for (long column = 0; column < columns; column++) {
      const lanes *part = (const lanes *)(matrix + column * height + row);
      a += part[0] * vector[column];
      b += part[1] * vector[column];
      c += part[2] * vector[column];
      d += part[3] * vector[column];
    }
    sums[0] = a, sums[1] = b, sums[2] = c, sums[3] = d;
  }
}

/* `states` (draws, steps + 1, size) hold the start. `stages` and `changes` (draws, steps * count, size) get
 * each stage, and its change from its origin, unless they are null. */
void march(long draws, long steps, long count, long size, long height, long inputs, long is_diagonal,
           long matrix_stride, long amplitude_stride, const double *origins, const int *kinds,
           const double *matrices, const double *amplitudes, double *states, double *stages, double *changes) {
  long columns = is_diagonal ? 1 : size;
  double vector[height], u[height], stage[height], moves[count][height];
  for (long draw = 0; draw < draws; draw++, matrices += matrix_stride, amplitudes += amplitude_stride) {
    for (long i = 0; i < height; i++) u[i] = i < size ? states[i] : 0;
    states += size;
    for (long step = 0; step < steps; step++, states += size) {
      const double *matrix = matrices + kinds[step] * height * (columns + inputs);
      for (long number = 0; number < count; number++) {
        for (long i = 0; i < height; i += LANES) {
          lanes origin = *(lanes *)(u + i);
          for (long k = 0; k < number; k++) origin += origins[number * count + k] * *(lanes *)(moves[k] + i);
          *(lanes *)(vector + i) = origin;
          *(lanes *)(stage + i) = origin * *(const lanes *)(matrix + i);
        }
        if (!is_diagonal) {
          __builtin_memset(stage, 0, sizeof stage);
          apply(height, size, matrix, vector, stage);
        }
        apply(height, inputs, matrix + columns * height, amplitudes + (step * count + number) * inputs, stage);
        for (long i = 0; i < height; i += LANES) *(lanes *)(moves[number] + i) = *(lanes *)(stage + i) - *(lanes *)(u + i);
        if (stages)
          for (long i = 0; i < size; i++) *stages++ = stage[i], *changes++ = stage[i] - vector[i];
      }
      __builtin_memcpy(u, stage, sizeof u);
      __builtin_memcpy(states, stage, size * sizeof(double));
    }
  }
}
