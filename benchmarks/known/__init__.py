"""Problems with a known optimum, which `regression.py` solves and tests may import."""
