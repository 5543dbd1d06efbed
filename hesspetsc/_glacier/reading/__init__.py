"""Reading a case from gridded files.

`formats` opens the files with xarray, `roles` decides which variable is which field, `fields`
decodes one and converts its units, `resampling` regrids it, and `case_files` assembles the case.
Forcing may have records in time: `forcing` reads them as a `series`, whose values stay on disk.
"""
