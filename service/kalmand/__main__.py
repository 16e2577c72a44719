from kalmand.cli import main

main()
