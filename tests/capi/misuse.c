/* Every misuse gives its code and a message, and threads that share a model agree.
   Usage: misuse MODEL DAMAGED HUGE */
#include <assert.h>
#include <math.h>
#include <pthread.h>
#include <stdint.h>
#include <string.h>

#include "dynagp.h"

enum { INPUTS = 2, OUTPUTS = 6, THREADS = 4 };
static DynagpModel *model;
static double x[INPUTS] = {0.3, 0.6};

static void *predict(void *results) {
    double *mean = results;
    assert(dynagp_predict(model, x, INPUTS, mean, mean + OUTPUTS, OUTPUTS) == DYNAGP_OK);
    return NULL;
}

static void *misuse(void *paths) {
    char **argv = paths;
    double out[OUTPUTS * INPUTS], gap[INPUTS] = {NAN, 0}, each[THREADS][2 * OUTPUTS];
    size_t shape[2];
    assert(dynagp_load(NULL, &model) == DYNAGP_BAD_ARGUMENT);
    assert(dynagp_load(argv[1], NULL) == DYNAGP_BAD_ARGUMENT);
    assert(dynagp_load(argv[2], &model) == DYNAGP_BAD_FILE && model == NULL);
    assert(dynagp_load(argv[3], &model) == DYNAGP_TOO_LARGE);
    assert(dynagp_load("nowhere", &model) == DYNAGP_BAD_FILE && strstr(dynagp_error(), "nowhere"));
    assert(dynagp_predict(NULL, x, INPUTS, out, NULL, OUTPUTS) == DYNAGP_BAD_ARGUMENT);

    assert(dynagp_load(argv[1], &model) == DYNAGP_OK);
    assert(dynagp_output_shape(model, shape, 2) == DYNAGP_OK && shape[0] == 3 && shape[1] == 2);
    assert(dynagp_output_shape(model, shape, 1) == DYNAGP_BAD_ARGUMENT);
    assert(dynagp_input(model, INPUTS, NULL, NULL, NULL) == DYNAGP_BAD_ARGUMENT);
    assert(dynagp_predict(model, NULL, INPUTS, out, NULL, OUTPUTS) == DYNAGP_BAD_ARGUMENT);
    assert(dynagp_predict(model, x, INPUTS, NULL, NULL, OUTPUTS) == DYNAGP_BAD_ARGUMENT);
    assert(dynagp_predict(model, x, 1, out, NULL, OUTPUTS) == DYNAGP_BAD_ARGUMENT);
    assert(dynagp_predict(model, x, SIZE_MAX - 1, out, NULL, OUTPUTS) == DYNAGP_BAD_ARGUMENT);
    assert(dynagp_predict(model, gap, INPUTS, out, NULL, OUTPUTS) == DYNAGP_BAD_ARGUMENT);
    assert(dynagp_gradient(model, x, INPUTS, out, OUTPUTS) == DYNAGP_BAD_ARGUMENT);
    assert(strstr(dynagp_error(), "gradient has 6 values"));

    pthread_t threads[THREADS];
    for (int k = 0; k < THREADS; k++) pthread_create(&threads[k], NULL, predict, each[k]);
    for (int k = 0; k < THREADS; k++) pthread_join(threads[k], NULL);
    for (int k = 1; k < THREADS; k++) assert(memcmp(each[0], each[k], sizeof each[0]) == 0);
    dynagp_free(model);
    dynagp_free(NULL);
    return NULL;
}

int main(int argc, char **argv) {
    assert(argc == 4);
    misuse(argv);
    return 0;
}
