"""SciPy-side linear algebra under the Newton method: multipliers, sparse solves and certificates."""
