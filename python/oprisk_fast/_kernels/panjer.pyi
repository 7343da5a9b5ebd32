from .._checks import FloatArray

def run_recursion(
    masses: FloatArray, a: float, b: float, log_first: float, extra: float = 0
) -> FloatArray: ...
