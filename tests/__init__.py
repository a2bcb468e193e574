"""A package, so that the `tests` which ppi_python installs does not hide `tests.support`."""
