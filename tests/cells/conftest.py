from tests.tables.conftest import read

__all__ = ["read"]
