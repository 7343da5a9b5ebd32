// oprisk-fast from C++: the VaR of a Poisson-lognormal cell, on two host threads.
#include <oprisk_fast.h>

#include <algorithm>
#include <cmath>
#include <future>
#include <memory>
#include <stdexcept>
#include <vector>

namespace {

void check_status(int status) {
    if (status != OPRISK_OK) throw std::runtime_error(oprisk_last_error());
}

// Calls one of the `_new` functions, and frees the handle at the end of the scope.
template <class Handle, class Make, class... Arguments>
auto make_handle(Make make, void (*release)(Handle *), Arguments... arguments) {
    Handle *handle = nullptr;
    check_status(make(arguments..., &handle));
    return std::unique_ptr<Handle, void (*)(Handle *)>(handle, release);
}

double value_at_risk(double rate, double mu, double sigma, double level, size_t years) {
    if (!(level > 0 && level < 1) || years < 2)
        throw std::runtime_error("need 0 < level < 1 and years >= 2");
    const double parameters[] = {mu, sigma};
    auto counts = make_handle(oprisk_frequency_new, oprisk_frequency_free, "poisson", &rate, 1);
    auto losses = make_handle(oprisk_severity_new, oprisk_severity_free, "lognormal", parameters, 2,
                              INFINITY);
    auto cell =
        make_handle(oprisk_cell_new, oprisk_cell_free, counts.get(), losses.get(), nullptr, 0);

    std::vector<double> totals(years);
    auto fill = [&](uint64_t number, size_t start, size_t end) {
        auto stream = make_handle(oprisk_stream_new, oprisk_stream_free, 1, number);
        double *gross = &totals[start];
        check_status(oprisk_simulate(cell.get(), stream.get(), end - start, gross, nullptr));
    };
    auto other = std::async(std::launch::async, fill, 0, 0, years / 2);
    fill(1, years / 2, years);
    other.get();

    auto quantile = totals.begin() + static_cast<size_t>(std::ceil(level * years)) - 1;
    std::nth_element(totals.begin(), quantile, totals.end());
    return *quantile;
}

PyObject *call(PyObject *, PyObject *arguments) {
    double rate, mu, sigma, level;
    Py_ssize_t years;
    if (!PyArg_ParseTuple(arguments, "ddddn", &rate, &mu, &sigma, &level, &years)) return nullptr;
    PyThreadState *state = PyEval_SaveThread();
    try {
        double var = value_at_risk(rate, mu, sigma, level, years);
        PyEval_RestoreThread(state);
        return PyFloat_FromDouble(var);
    } catch (const std::exception &error) {
        PyEval_RestoreThread(state);
        return PyErr_Format(PyExc_ValueError, "%s", error.what());
    }
}

PyMethodDef methods[] = {
    {"value_at_risk", call, METH_VARARGS, "value_at_risk(rate, mu, sigma, level, years)"},
    {nullptr, nullptr, 0, nullptr},
};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "from_cpp", nullptr, -1, methods};

}  // namespace

PyMODINIT_FUNC PyInit_from_cpp() { return oprisk_import() < 0 ? nullptr : PyModule_Create(&module); }
