"""`python -m jaxsae` is the command line."""

from jaxsae._cli.main import console

if __name__ == "__main__":
    console()
