from types import ModuleType

table: object

def register_engine(module: ModuleType) -> None: ...
