"""`python -m experiments.train` is `mrftorch-train`."""

from mrftorch.app.train import main

if __name__ == "__main__":
    main()
