# VaR and ES. The fast methods and the estimators are the Python API's, so these take the GIL.

ctypedef struct Estimate:
    double value
    double se
    double low
    double high


cdef int check_python() noexcept nogil:
    return OK if Py_IsInitialized() else fail(OPRISK_PYTHON_ERROR, "Python has been finalized")


cdef int run_in_python(
    const CellHandle* cell, const char* method, size_t years, double tolerance, double level,
    uint64_t seed, HandleHeader** result,
) noexcept with gil:
    try:
        run = engine.EmbeddedRun(
            to_python_frequency(cell.frequency),
            to_python_severity(cell.severity),
            [cell.terms[i] for i in range(cell.cell.policy_count)],
            method=method.decode(errors="replace") if method else "auto",
            years=<Py_ssize_t>years or None,
            tolerance=None if tolerance == 0 else tolerance,
            level=level,
            rng=seed,
        )
        result[0] = <HandleHeader*>new_owning_handle("result", sizeof(HandleHeader), run)
        return OK
    except BaseException as error:
        return convert_exception(error)


cdef int result_new(
    const CellHandle* cell, const char* method, size_t years, double tolerance, double level,
    uint64_t seed, HandleHeader** result,
) noexcept nogil:
    if result == NULL:
        return report_null("result")
    result[0] = NULL
    return (
        check_handle("cell", cell) or check_python()
        or run_in_python(cell, method, years, tolerance, level, seed, result)
    )


cdef int measure_in_python(
    const HandleHeader* result, const char* name, double level, Estimate* gross, Estimate* net
) noexcept with gil:
    try:
        run = <object>result.owner
        if gross != NULL:
            gross[0] = vars(run.measure(name.decode(), "gross", level))
        if net != NULL:
            net[0] = vars(run.measure(name.decode(), "net", level))
        return OK
    except BaseException as error:
        return convert_exception(error)


cdef int compute_measure(
    const HandleHeader* result, const char* name, double level, Estimate* gross, Estimate* net
) noexcept nogil:
    return (
        check_handle("result", result) or check_python()
        or measure_in_python(result, name, level, gross, net)
    )


cdef int value_at_risk(
    const HandleHeader* result, double level, Estimate* gross, Estimate* net
) noexcept nogil:
    return compute_measure(result, "value_at_risk", level, gross, net)


cdef int expected_shortfall(
    const HandleHeader* result, double level, Estimate* gross, Estimate* net
) noexcept nogil:
    return compute_measure(result, "expected_shortfall", level, gross, net)


cdef const char* get_python_warning(const HandleHeader* result, size_t index) noexcept with gil:
    cdef list lines = (<object>result.owner).warnings
    if index >= <size_t>len(lines):
        return NULL
    cdef bytes line = lines[index]
    return line


cdef const char* warning(const HandleHeader* result, size_t index) noexcept nogil:
    if check_handle("result", result) or check_python():
        return NULL
    return get_python_warning(result, index)
