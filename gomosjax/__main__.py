"""`python -m gomosjax`"""

from gomosjax._cli import main

main()
