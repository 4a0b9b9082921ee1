/* Products and LU factors of many sparse matrices on one pattern, one matrix for each lane.
 *
 * The LU factorisation does not pivot, as PETSc's own does not. Its rows are stored in the order of
 * elimination, and hold L, then the inverse of the pivot at `pivots[row]`, and then U. */

/* result = offset + A vectors, where A is the one matrix of all draws unless `is_varied`. */
void multiply(long size, long width, long is_varied, const int *starts, const int *columns,
              const double *entries, const double *vectors, const double *offset, double *result) {
  for (long row = 0; row < size; row++)
    for (long draw = 0; draw < width; draw += LANES) {
      lanes sum = offset ? AT(offset + draw, row) : ZERO;
      if (is_varied)
        for (int e = starts[row]; e < starts[row + 1]; e++)
          sum += AT(entries + draw, e) * AT(vectors + draw, columns[e]);
      else
        for (int e = starts[row]; e < starts[row + 1]; e++) sum += entries[e] * AT(vectors + draw, columns[e]);
      AT(result + draw, row) = sum;
    }
}

/* Doolittle's method, row by row. `sources` gives each number's entry of the matrix, or -1 where it is fill. */
void factorise(long size, long width, const int *starts, const int *pivots, const int *columns,
               const int *sources, const double *entries, lanes *factors, lanes *work) {
  for (long draw = 0; draw < width; draw += LANES, factors += starts[size])
    for (long row = 0; row < size; row++) {
      for (int e = starts[row]; e < starts[row + 1]; e++)
        work[columns[e]] = sources[e] < 0 ? ZERO : AT(entries + draw, sources[e]);
      for (int e = starts[row]; e < pivots[row]; e++) {
        int above = columns[e];
        lanes multiple = factors[e] = work[above] * factors[pivots[above]];
        for (int f = pivots[above] + 1; f < starts[above + 1]; f++) work[columns[f]] -= multiple * factors[f];
      }
      factors[pivots[row]] = 1 / work[row];
      for (int e = pivots[row] + 1; e < starts[row + 1]; e++) factors[e] = work[columns[e]];
    }
}

/* Only the entries in `order` are read and written. One group's factors serve all draws unless `is_varied`. */
void substitute(long size, long width, long is_varied, const int *order, const int *starts, const int *pivots,
                const int *columns, const lanes *factors, const double *sides, double *solutions, lanes *work) {
  for (long draw = 0; draw < width; draw += LANES, factors += is_varied * starts[size]) {
    for (long row = 0; row < size; row++) {
      lanes sum = AT(sides + draw, order[row]);
      for (int e = starts[row]; e < pivots[row]; e++) sum -= factors[e] * work[columns[e]];
      work[row] = sum;
    }
    for (long row = size - 1; row >= 0; row--) {
      lanes sum = work[row];
      for (int e = pivots[row] + 1; e < starts[row + 1]; e++) sum -= factors[e] * work[columns[e]];
      AT(solutions + draw, order[row]) = work[row] = sum * factors[pivots[row]];
    }
  }
}

/* Each draw's maximum norm, which is NaN unless all of its entries are finite. */
void largest(long size, long width, const double *vectors, double *result) {
  for (long draw = 0; draw < width; draw += LANES) {
    lanes high = ZERO, low = ZERO, lost = ZERO;
    for (long row = 0; row < size; row++) {
      lanes value = AT(vectors + draw, row);
      high = PICK(value > high, value, high);
      low = PICK(value < low, value, low);
      lost += value - value;
    }
    AT(result + draw, 0) = PICK(high > -low, high, -low) + lost;
  }
}
