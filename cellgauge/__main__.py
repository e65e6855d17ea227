from cellgauge.cli import main

main()
