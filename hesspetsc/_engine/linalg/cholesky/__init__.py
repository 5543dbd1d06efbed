"""A sparse Cholesky factor whose layout is made for solves with many right-hand sides.

The factor is stored as panels of four columns, row by row, and the right-hand sides of one
unknown lie side by side. So each entry is read once, and feeds whole vector registers.
"""
