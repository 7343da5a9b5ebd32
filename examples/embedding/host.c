/* A C program that hosts the engine. It starts Python, and prints the 99.9% VaR and ES of an
 * insured cell, to a relative standard error of 0.5% on the VaR. build_host.py builds it.
 *
 *     ./host RATE MU SIGMA
 */
#include <oprisk_fast.h>

#include <stdio.h>
#include <stdlib.h>

/* Setting config.executable makes libpython find that environment's packages. */
static void start_python(void) {
    PyConfig config;
    PyConfig_InitPythonConfig(&config);
    config.install_signal_handlers = 0; /* Ctrl-C stays the host's */
    PyStatus status = PyConfig_SetBytesString(&config, &config.executable, PYTHON_EXECUTABLE);
    if (!PyStatus_Exception(status)) status = Py_InitializeFromConfig(&config);
    PyConfig_Clear(&config);
    if (PyStatus_Exception(status)) Py_ExitStatusException(status);
}

static void print_row(const char *name, oprisk_estimate gross, oprisk_estimate net) {
    printf("%-3s  gross %.1f (se %.1f)  net %.1f (se %.1f)\n", name, gross.value, gross.se,
           net.value, net.se);
}

static int print_capital(double rate, double mu, double sigma) {
    const double level = 0.999, tolerance = 0.005, parameters[] = {mu, sigma};
    oprisk_frequency *counts = NULL;
    oprisk_severity *losses = NULL;
    oprisk_cell *cell = NULL;
    oprisk_result *result = NULL;
    oprisk_estimate gross_var, net_var, gross_es, net_es;

    oprisk_policy policy = oprisk_default_policy();
    policy.deductible = 500;
    policy.limit = 1500;

    int failed = oprisk_frequency_new("poisson", &rate, 1, &counts) ||
                 oprisk_severity_new("lognormal", parameters, 2, INFINITY, &losses) ||
                 oprisk_cell_new(counts, losses, &policy, 1, &cell) ||
                 oprisk_result_new(cell, "auto", 0, tolerance, level, 1, &result) ||
                 oprisk_value_at_risk(result, level, &gross_var, &net_var) ||
                 oprisk_expected_shortfall(result, level, &gross_es, &net_es);
    if (failed) {
        fprintf(stderr, "error: %s\n", oprisk_last_error());
    } else {
        print_row("VaR", gross_var, net_var);
        print_row("ES", gross_es, net_es);
        const char *warning;
        for (size_t i = 0; (warning = oprisk_warning(result, i)); i++) puts(warning);
    }

    oprisk_result_free(result);
    oprisk_cell_free(cell);
    oprisk_severity_free(losses);
    oprisk_frequency_free(counts);
    return failed;
}

int main(int argc, char **argv) {
    double numbers[3];
    int valid = argc == 4;
    for (int i = 0; valid && i < 3; i++) {
        char *end;
        numbers[i] = strtod(argv[i + 1], &end);
        valid = end != argv[i + 1] && *end == '\0';
    }
    if (!valid) {
        fprintf(stderr, "usage: %s RATE MU SIGMA\n", argv[0]);
        return 2;
    }

    start_python();
    if (oprisk_import() < 0) {
        PyErr_Print();
        return 1;
    }
    /* With the GIL released, any thread of the host may call the engine. */
    PyThreadState *python = PyEval_SaveThread();
    int failed = print_capital(numbers[0], numbers[1], numbers[2]);
    PyEval_RestoreThread(python);
    return Py_FinalizeEx() < 0 || failed;
}
