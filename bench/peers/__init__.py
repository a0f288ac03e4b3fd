"""The default method beside other solvers, all held to the same independent check."""
