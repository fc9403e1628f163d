from hlsp.cli import main

main()
