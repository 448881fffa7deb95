"""A command's declared arguments and options, as the parameters that Typer reads."""

import inspect
from collections.abc import Sequence
from enum import StrEnum
from typing import Annotated, Any

import typer

from ftrjax.commands.declaration import Argument, Option


def typer_parameter(declared: Argument | Option) -> inspect.Parameter:
    """The parameter of a function's signature from which Typer makes this argument or option."""
    if isinstance(declared, Argument):
        return _argument(declared)
    return _option(declared)


def function_value(declared: Argument | Option, parsed: Any) -> Any:
    """What the command's function receives, from what Typer parsed."""
    if isinstance(declared, Argument):
        return parsed
    value = parsed.value if isinstance(parsed, StrEnum) else parsed
    return declared.convert(value) if declared.convert else value


def _argument(argument: Argument) -> inspect.Parameter:
    settings = typer.Argument(metavar=argument.keyword.upper(), help=argument.help)
    return inspect.Parameter(
        argument.keyword,
        inspect.Parameter.KEYWORD_ONLY,
        annotation=Annotated[argument.type, settings],
    )


def _option(option: Option) -> inspect.Parameter:
    value_type = _enumeration(option.choices) if option.choices else option.type
    default = option.default
    if option.required:
        default = inspect.Parameter.empty
    elif option.type is bool:
        default = False
    elif default is None:
        value_type = value_type | None

    settings = typer.Option(
        option.flag, metavar=option.metavar, help=option.help, case_sensitive=False
    )
    return inspect.Parameter(
        option.keyword,
        inspect.Parameter.KEYWORD_ONLY,
        default=default,
        annotation=Annotated[value_type, settings],
    )


def _enumeration(choices: Sequence[str]) -> Any:
    """Typer takes an option's choices only from an enumeration."""
    return StrEnum("Choice", {word: word for word in choices})
