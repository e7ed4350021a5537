"""The checks that hold a function or a flag to what a release promised."""

import inspect

import mcmc_psp
from mcmc_psp.cli.arguments import make_parser


def assert_signature(function, required, optional, keywords):
    """Later versions may add arguments with defaults, and may change none of these."""
    parameters = inspect.signature(function).parameters
    positional = [key for key, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    defaults = {key: p.default for key, p in parameters.items() if p.default is not p.empty}
    assert positional[: len(required) + len(optional)] == [*required, *optional]
    assert defaults.items() >= (optional | keywords).items()
    assert set(parameters) - set(defaults) <= set(required)


def assert_public(name, required, optional, keywords):
    assert name in mcmc_psp.__all__
    assert_signature(getattr(mcmc_psp, name), required, optional, keywords)


def assert_flag(command, flag, option, default, value):
    for line, expected in (command, default), (f"{command} {flag}", value):
        options = make_parser().parse_args(line.split())
        assert options.inputs == ["a.csv", "b.csv"]
        assert str(getattr(options, option)) == str(expected)
