"""`python -m hesspetsc`."""

from hesspetsc._cli.main import main

main()
