from tune_plasticity.cli import main

main()
