from streamrir.cli import main

main()
