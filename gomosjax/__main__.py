"""`python -m gomosjax`"""

from gomosjax.cli import main

main()
