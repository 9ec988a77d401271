"""Rating and default records, or snapshots, to yearly cohorts.

Read in this order: `columns`, `stack`, `obligors`, `labels`, `times`, `paths`, `snapshots`, `years`, `tally` and
`doubts`. `counting` calls them in turn, for `reading` and `as_history`.
`stored` is the table of the store's snapshots.
"""

SETTING = "history.records"
# With fewer rows, NumPy and plain Python are done before numba has loaded.
ROWS_WORTH_COMPILING = 200_000
