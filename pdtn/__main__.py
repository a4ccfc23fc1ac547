from pdtn.cli import main

main()
