from psml_cli.main import main

main()
