/* One value for each of LANES draws, so that one instruction serves them all. With one lane it is a double.
 *
 * An array of states is stored node by node. `width` counts its draws, which are a multiple of LANES. */

#if defined(__GLIBC__) || defined(__gnu_linux__)
#if defined(__x86_64__) && LANES > 1
#define VECTORISED _Pragma("omp declare simd notinbranch")
#endif
#endif
#ifndef VECTORISED
#define VECTORISED
#endif

VECTORISED double exp(double);
VECTORISED double log(double);
VECTORISED double pow(double, double);
double sqrt(double), sin(double), cos(double), tan(double), tanh(double), erf(double), fabs(double);

#if LANES == 1

typedef double lanes;
#define PICK(condition, a, b) ((condition) ? (a) : (b))
#define EACH(function, a) function(a)
#define POWER(a, b) pow(a, b)

#else

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef long long masks __attribute__((vector_size(8 * LANES)));
#define PICK(condition, a, b) ((lanes)(((masks)(condition) & (masks)(a)) | (~(masks)(condition) & (masks)(b))))
#define BY_LANE(a, b, value)                                                                                 \
  ({                                                                                                         \
    double x[LANES], y[LANES], z[LANES];                                                                     \
    *(lanes *)x = (a);                                                                                       \
    *(lanes *)y = (b);                                                                                       \
    _Pragma("omp simd") for (int l = 0; l < LANES; l++) z[l] = (value);                                      \
    *(lanes *)z;                                                                                             \
  })
#define EACH(function, a) BY_LANE(a, a, function(x[l]))
#define POWER(a, b) BY_LANE(a, b, pow(x[l], y[l]))

#endif

#define ZERO ((lanes){0})
#define ONE (ZERO + 1)
#define TRUTH(condition) PICK(condition, ONE, ZERO)
#define AT(array, row) (*(lanes *)((array) + (long)(row) * width))
