"""The paper's MCMC application: an emulator of milling forces. See docs/milling.md."""
