from lossflow.cli import main

main()
