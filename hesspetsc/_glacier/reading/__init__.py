"""Reading a case from gridded files.

`formats` opens the files with xarray, and `roles` decides which of their `variables` is which
field. A `Field` reads one by the window, in the units that `conventions` finds, `resampling`
regrids it, and `case_files` assembles the case. Forcing with records in time is a `series`.
"""
