"""The figures behind the results' plotting methods. Importing this imports matplotlib."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("plots need matplotlib; install tohm with the 'plot' extra") from error
