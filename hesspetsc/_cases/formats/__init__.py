"""A reader for each format.

`recognises(path)` looks at the content. `open_groups(path, stack)` gives each group by name, as
a lazy and undecoded xarray Dataset that stays open until the stack closes.
"""
