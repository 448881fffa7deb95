"""The package's public interface as plain data, and what a change to it would break.

A signature is a list of parameters as Python writes them, such as `["study", "*", "seed=None"]`.
A caller's code goes on working if parameters are only added, with defaults, behind those that
it can pass by position.
"""

import dataclasses
import enum
import inspect
import pkgutil
import re
import typing
from inspect import Parameter
from typing import NamedTuple

import typer
from pydantic import BaseModel

import ftrjax
from ftrjax.cli.main import app
from ftrjax.io.study_file import StudyFile

# What the manual names by its module path, from the package's root.
DOCUMENTED = {
    "market.auction": "clear",
    "market.bidders": "bidders profit",
    "market.joint": "joint",
    "market.network.clearing": "clear_books",
    "market.responses": "review",
    "market.search": "nash",
    "reporting.paper": "plot_paper",
    "risk.forecast": "forecast",
    "risk.linearised": """
        award_range decision_function expected_flow_change flow_after_step flow_sensitivity
        hedged_profit own_output_term redispatch_change share_factors share_sensitivity shares
        slack_share_factor slack_share_factor_after_step unhedged_cost unused_cost
    """,
    "risk.potentials": "keep_probability potentials",
    "risk.probes": "probe",
    "solver.qp": "solve_qp",
}
PLOTS = "ftrjax.reporting.plots"
# The special methods by which users read a `Results`.
CONTAINER_METHODS = ("__contains__", "__getattr__", "__getitem__", "__iter__")


def public_names():
    """The full name of everything that is exported or documented."""
    names = [f"ftrjax.{name}" for name in ftrjax.__all__]
    names += [f"{PLOTS}.{name}" for name in pkgutil.resolve_name(PLOTS).__all__]
    for module, functions in DOCUMENTED.items():
        names += [f"ftrjax.{module}.{function}" for function in functions.split()]
    return names


def describe_name(name):
    """A function's signature, or what a caller can rely on in a class."""
    module, _, attribute = name.rpartition(".")
    found = getattr(pkgutil.resolve_name(f"{module}:"), attribute)
    if not isinstance(found, type):
        return {"parameters": describe_signature(found)}
    if issubclass(found, enum.Enum):
        return {"members": {member.name: member.value for member in found}}
    bases = [base.__name__ for base in found.__mro__[1:] if base.__module__ == "builtins"]
    if issubclass(found, BaseException):
        return {"bases": bases}
    # A record's fields are the parameters of its constructor, in the same order.
    return {"bases": bases, "parameters": describe_signature(found), **_describe_members(found)}


def _describe_members(kind):
    fields = getattr(kind, "_fields", ())
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind)]
    methods = {}
    attributes = list(fields)
    for name, member in inspect.getmembers(kind):
        if name.startswith("_") and name not in CONTAINER_METHODS:
            continue
        if inspect.isfunction(member):
            methods[name] = describe_signature(member)
        elif isinstance(member, property):
            attributes.append(name)
    return {"attributes": attributes, "methods": methods}


def describe_signature(function):
    parameters = inspect.signature(function).parameters.values()
    words = [_describe_parameter(parameter) for parameter in parameters]
    kinds = [parameter.kind for parameter in parameters]
    if Parameter.KEYWORD_ONLY in kinds and Parameter.VAR_POSITIONAL not in kinds:
        words.insert(kinds.index(Parameter.KEYWORD_ONLY), "*")
    if Parameter.POSITIONAL_ONLY in kinds:
        words.insert(kinds.count(Parameter.POSITIONAL_ONLY), "/")
    return words


def _describe_parameter(parameter):
    if hasattr(parameter.default, "_fields") or dataclasses.is_dataclass(parameter.default):
        # Such a default is known by its type alone, so that the record may gain fields.
        return f"{parameter.name}=<{type(parameter.default).__name__}>"
    return str(parameter.replace(annotation=Parameter.empty))


class _Parameter(NamedTuple):
    kind: str
    position: int | None  # None if it cannot be passed by position
    default: str | None  # None if it is required


def _parse(signature):
    parameters = {}
    kind = "positional only" if "/" in signature else "positional or keyword"
    for word in signature:
        name, _, default = word.partition("=")
        if name == "/":
            kind = "positional or keyword"
        elif name.startswith("*"):
            kind = "keyword only"
            if name != "*":
                parameters[name] = _Parameter(kind="variadic", position=None, default="empty")
        else:
            position = None if kind == "keyword only" else len(parameters)
            parameters[name] = _Parameter(kind=kind, position=position, default=default or None)
    return parameters


def signature_breaks(released, current):
    """How the `current` signature differs from the `released` one, other than by additions."""
    before = _parse(released)
    after = _parse(current)
    breaks = []
    for name, old in before.items():
        new = after.get(name)
        if new is None:
            breaks.append(f"{name} is gone")
        elif new.kind != old.kind:
            breaks.append(f"{name} was {old.kind}, and is {new.kind}")
        elif new.position != old.position:
            breaks.append(f"{name} was at position {old.position}, and is at {new.position}")
        elif old.default is not None and new.default != old.default:
            breaks.append(f"{name} had the default {old.default}, and has {new.default}")
    for name, new in after.items():
        if name not in before and new.default is None:
            breaks.append(f"{name} is new, and has no default")
    kept = [name for name in after if name in before]
    if not breaks and kept != list(before):
        breaks.append(f"the order has become {', '.join(kept)}")
    return breaks


def describe_commands():
    """The arguments and options of `ftrjax` itself and of each command."""
    group = typer.main.get_command(app)
    context = group.make_context("ftrjax", [], resilient_parsing=True)
    commands = {"ftrjax": _describe_command(group, context)}
    for name in group.list_commands(context):
        commands[name] = _describe_command(group.get_command(context, name), context)
    return commands


def _describe_command(command, context):
    arguments = []
    options = {}
    for parameter in command.get_params(context):
        facts = {}
        if parameter.param_type_name == "option":
            facts["takes_value"] = not parameter.is_flag
            # Versions of Typer keep the choices in different places, but all show them in the help.
            usage, _ = parameter.get_help_record(context)
            if choices := re.search(r"[<\[{]([\w-]+(?:\|[\w-]+)+)[>\]}]", usage):
                facts["choices"] = choices[1].split("|")
        if parameter.multiple or parameter.nargs == -1:
            facts["repeats"] = True
        if parameter.required:
            facts["required"] = True
        elif facts.get("takes_value", True) and parameter.default is not None:
            facts["default"] = parameter.default
        if parameter.param_type_name == "argument":
            arguments.append({"name": parameter.name} | facts)
        else:
            options |= dict.fromkeys(sorted(parameter.opts), facts)
    return {"arguments": arguments, "options": options}


def describe_study_keys(section=StudyFile, prefix=""):
    """Each key of a study file, such as `risk.netting`, with its default and its keywords."""
    keys = {}
    for name, field in section.model_fields.items():
        types = list(_nested_types(field.annotation))
        facts = {"required": True} if field.is_required() else {}
        tables = [kind for kind in types if isinstance(kind, type) and issubclass(kind, BaseModel)]
        if not tables and not field.is_required():
            facts["default"] = field.get_default(call_default_factory=True)
        if keywords := [kind for kind in types if isinstance(kind, str)]:
            facts["choices"] = keywords
        keys[prefix + name] = facts
        for table in tables:
            keys |= describe_study_keys(table, f"{prefix}{name}.")
    return keys


def _nested_types(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from _nested_types(argument)


def setting_breaks(released, current):
    """How some options or study keys, by name, differ from the released ones, beyond additions."""
    breaks = []
    for name, old in released.items():
        if name not in current:
            breaks.append(f"{name} is gone")
            continue
        new = current[name]
        for fact in ("name", "takes_value", "repeats", "default"):
            if fact in old and new.get(fact) != old[fact]:
                breaks.append(f"{name} had the {fact} {old[fact]}, and has {new.get(fact)}")
        for choice in old.get("choices", []):
            if choice not in new.get("choices", []):
                breaks.append(f"{name} no longer takes {choice}")
    for name, new in current.items():
        # What a new and optional table requires binds no earlier study.
        parent = str(name).rpartition(".")[0]
        is_in_new_table = parent in current and parent not in released
        if (
            new.get("required")
            and not is_in_new_table
            and not released.get(name, {}).get("required")
        ):
            breaks.append(f"{name} has become required")
    return breaks
