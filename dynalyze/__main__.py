"""`python -m dynalyze` is the `dynalyze` command."""

from dynalyze.cli.main import main

if __name__ == "__main__":
    main()
