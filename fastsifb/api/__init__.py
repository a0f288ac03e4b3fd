"""What users call: `solve`, `Solver`, the front doors and batches."""
