"""``python -m mcmc_psp``."""

from mcmc_psp.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
