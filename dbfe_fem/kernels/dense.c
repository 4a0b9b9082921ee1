/* Gauss-Jordan elimination with partial pivoting, for many small systems.
 *
 * Each has `size` rows of `width` numbers: the matrix, the right-hand sides, and zeros up to whole lanes. The
 * sides become the solutions, which are not finite if the matrix is singular. */
void eliminate(long count, long size, long width, double *systems) {
  for (; count > 0; count--, systems += size * width)
    for (long column = 0; column < size; column++) {
      long best = column, first = column / LANES * LANES;
      for (long row = column + 1; row < size; row++)
        if (fabs(systems[row * width + column]) > fabs(systems[best * width + column])) best = row;
      double scale = 1 / systems[best * width + column];
      for (long at = first; at < width; at += LANES) {
        lanes pivot = AT(systems + at, best) * scale;
        AT(systems + at, best) = AT(systems + at, column);
        AT(systems + at, column) = pivot;
      }
      for (long row = 0; row < size; row++) {
        double multiple = systems[row * width + column];
        if (row != column)
          for (long at = first; at < width; at += LANES) AT(systems + at, row) -= multiple * AT(systems + at, column);
      }
    }
}
