"""From the files that people have to one table: `reshape`, `join`, and matrices that stand for rows.

Each gives a `Source`, so that all later stages see one header and blocks of rows, wherever the columns came from.
"""
