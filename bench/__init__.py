"""Benchmarks, and the reference methods and public data sets that they share with the tests."""
