/* Prints the mean, the standard deviation and the gradient of each output, in the middle of the inputs' ranges.
 * Usage: predict MODEL */
#include <stdio.h>
#include <stdlib.h>

#include "dynagp.h"

static void check(int code) {
    if (code != DYNAGP_OK) {
        fprintf(stderr, "error %d: %s\n", code, dynagp_error());
        exit(1);
    }
}

int main(int argc, char **argv) {
    DynagpModel *model;
    size_t inputs, outputs;
    check(dynagp_load(argc > 1 ? argv[1] : "model.dynagp", &model));
    check(dynagp_sizes(model, &inputs, &outputs, NULL));

    double *x = malloc((inputs + (2 + inputs) * outputs) * sizeof *x);
    double *mean = x + inputs, *sd = mean + outputs, *gradient = sd + outputs;
    for (size_t j = 0; j < inputs; j++) {
        const char *name;
        double low, high;
        check(dynagp_input(model, j, &name, &low, &high));
        x[j] = (low + high) / 2;
        printf("# %s = %g\n", name, x[j]);
    }

    check(dynagp_predict(model, x, inputs, mean, sd, outputs));
    check(dynagp_gradient(model, x, inputs, gradient, outputs * inputs));
    for (size_t l = 0; l < outputs; l++) {
        printf("%.17g %.17g", mean[l], sd[l]);
        for (size_t j = 0; j < inputs; j++) printf(" %.17g", gradient[l * inputs + j]);
        printf("\n");
    }

    free(x);
    dynagp_free(model);
    return 0;
}
