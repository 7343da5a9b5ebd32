# Definitions that the upper layers register, since the C API may not import them.

from libc.math cimport floor

cdef enum:
    MAX_SIGNATURES = 40
    MAX_FAMILY_PARAMETERS = 8

ctypedef struct Rule:
    const char* name
    const char* description
    double minimum
    double maximum
    bint is_integer

# A family's parameters or a policy's terms, copied so that a message can name them without the GIL.
ctypedef struct Signature:
    const char* kind
    const char* family
    size_t count
    Rule rules[MAX_FAMILY_PARAMETERS]

cdef Signature signatures[MAX_SIGNATURES]
cdef size_t signature_count = 0
cdef object engine = None
cdef list texts = []


cdef const char* intern_text(str text) except NULL:
    encoded = text.encode()
    texts.append(encoded)
    return encoded


def register_engine(module):
    """`module` is capital/embedded.py. The package calls this as it is imported."""
    global engine, signature_count
    cdef Signature* signature
    engine, signature_count = module, 0
    for kind, family, rules in module.signatures():
        assert signature_count < MAX_SIGNATURES and len(rules) <= MAX_FAMILY_PARAMETERS
        signature = &signatures[signature_count]
        signature.kind, signature.family = intern_text(kind), intern_text(family)
        signature.count = len(rules)
        for index, (name, description, minimum, maximum, is_integer) in enumerate(rules):
            signature.rules[index] = Rule(
                intern_text(name), intern_text(description), minimum, maximum, is_integer
            )
        signature_count += 1


cdef const Signature* find_signature(const char* kind, const char* family) noexcept nogil:
    cdef size_t i
    for i in range(signature_count):
        if strcmp(signatures[i].kind, kind) == 0 and strcmp(signatures[i].family, family) == 0:
            return &signatures[i]
    return NULL


cdef bint satisfies_rule(const Rule* rule, double value) noexcept nogil:
    return rule.minimum <= value <= rule.maximum and (not rule.is_integer or value == floor(value))


cdef int reject_family(
    const char* kind, const char* family, const double* parameters, size_t count
) noexcept nogil:
    """Record why the kernels rejected these parameters, and return BAD_ARGUMENT."""
    cdef const Signature* signature = find_signature(kind, family)
    cdef const Rule* rule
    cdef size_t i
    if signature == NULL:
        fail(
            BAD_ARGUMENT, "oprisk_%s_new has no family \"%.40s\"; use oprisk_%s_from_python, or "
            "one of:", kind, family, kind,
        )
        for i in range(signature_count):
            if strcmp(signatures[i].kind, kind) == 0:
                append_error(" ", signatures[i].family)
        return BAD_ARGUMENT
    if count != signature.count:
        fail(BAD_ARGUMENT, "`count` is %zu, but the parameters of %s are:", count, family)
        for i in range(signature.count):
            append_error(" ", signature.rules[i].name)
        return BAD_ARGUMENT
    for i in range(count):
        rule = &signature.rules[i]
        if not satisfies_rule(rule, parameters[i]):
            return fail(
                BAD_ARGUMENT, "%s %s must be %s, not %.12g", family, rule.name, rule.description,
                parameters[i],
            )
    return fail(BAD_ARGUMENT, "these %s parameters are too extreme to draw from", family)
