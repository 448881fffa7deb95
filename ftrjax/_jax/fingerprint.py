"""A digest of the code in memory that a function can run, under which its compiled code is filed.

The walk starts at the function and follows every name that its bytecode mentions, to functions,
classes and constants, and on from those. It reads what is in memory, so a patched constant or a
reloaded module gives another digest. It reads nothing else, so the digest is the same whichever
command runs and whatever else has been imported.

The walk stops at installed libraries, which their versions stand for.
"""

import enum
import functools
import hashlib
import logging
import sys
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

PACKAGE = __name__.partition(".")[0]

_PLAIN_VALUES = (type(None), bool, int, float, complex, str, bytes, range, np.generic, enum.Enum)

# Where decorators, properties, partial functions and JAX's custom rules keep what they call.
_WRAPPED_ATTRIBUTES = (
    "__wrapped__",
    "__func__",
    "fget",
    "func",
    "args",
    "keywords",
    "fun",
    "jvp",
    "fwd",
    "bwd",
    "vmap_rule",
)

# JAX calls these methods of a pytree, though none of our code mentions them.
_CALLED_BY_JAX = ("tree_flatten", "tree_flatten_with_keys", "tree_unflatten")

# How the name begins of the made-up module in which a named tuple's constructor is defined.
_NAMED_TUPLE_HOME = "namedtuple_"
# The same for the type of Cython's functions, such as some of SciPy's.
_CYTHON_HOME = "_cython_"

log = logging.getLogger(__name__)


class _OutsideCode(Exception):
    """The walk met a user's own code, whose results may depend on anything."""


def fingerprint(*roots: Any) -> str | None:
    """A digest of the `roots` and all that they reach, or None if that includes a user's code."""
    try:
        lines = _Walk().describe_all(roots)
    except Exception as error:  # without a full description, only compiling afresh is safe
        log.debug("compiled code is not cached: %r", error)
        return None
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()


class _Walk:
    """A breadth-first search that writes one line for each function, class or object that it meets.

    They refer to each other in cycles, so a line names the others by their order of discovery.
    """

    def __init__(self) -> None:
        self.number_by_id: dict[int, int] = {}
        self.discovered: list[Any] = []  # keeps them alive, so that no id is used twice
        self.queue: deque[Any] = deque()
        self.mentioned: set[str] = set(_CALLED_BY_JAX)
        self.unused_members: list[tuple[str, Any]] = []  # of classes, by name

    def describe_all(self, roots: Any) -> list[str]:
        lines = [self._refer(roots)]
        while self.queue:
            while self.queue:
                lines.append(self._describe(self.queue.popleft()))
            lines.extend(self._describe_used_members())
        return lines

    def _refer(self, value: Any) -> str:
        """Data are written out. Anything else is given a number, and waits for its own line."""
        if isinstance(value, _PLAIN_VALUES):
            return repr(value)
        if isinstance(value, np.ndarray | jax.Array):
            entries = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
            return f"{value.dtype}{value.shape}:{entries}"
        if isinstance(value, list | tuple):
            items = ",".join(self._refer(item) for item in value)
            return f"{self._refer(type(value))}({items})"
        if isinstance(value, set | frozenset):
            return self._refer(sorted(value, key=repr))
        if isinstance(value, dict):
            return self._refer(list(value.items()))
        if id(value) not in self.number_by_id:
            self.number_by_id[id(value)] = len(self.discovered)
            self.discovered.append(value)
            self.queue.append(value)
        return f"#{self.number_by_id[id(value)]}"

    def _describe(self, thing: Any) -> str:
        if isinstance(thing, CodeType):
            return self._describe_code(thing)
        if isinstance(thing, FunctionType):
            return self._describe_function(thing)
        if isinstance(thing, type):
            return self._describe_class(thing)
        if isinstance(thing, ModuleType):
            _require_known(thing.__name__)
            return thing.__name__
        return self._describe_object(thing)

    def _describe_code(self, code: CodeType) -> str:
        self.mentioned.update(code.co_names)
        # A string may be the name of an attribute, for `getattr`.
        self.mentioned.update(text for text in code.co_consts if isinstance(text, str))
        parameters = (code.co_argcount, code.co_kwonlyargcount, code.co_varnames)
        instructions = (code.co_code, code.co_exceptiontable, code.co_names)
        return repr((parameters, instructions)) + self._refer(code.co_consts)

    def _describe_function(self, function: FunctionType) -> str:
        home = function.__globals__.get("__name__", "")  # `functools.wraps` rewrites `__module__`
        _require_known(home)
        defaults = (function.__defaults__, function.__kwdefaults__)
        if home.startswith(_NAMED_TUPLE_HOME):
            return self._refer((function.__code__, defaults))
        if not _is_ours(home):
            return f"{home}.{function.__qualname__}{self._refer(_wrapped(function))}"
        names = _names_in(function.__code__)
        parts = {
            "code": function.__code__,
            "defaults": defaults,
            "closure": [cell.cell_contents for cell in function.__closure__ or ()],
            "globals": _look_up(names, function.__globals__),
            "imports": _look_up(names, _imported_within(names)),
        }
        return self._refer(parts)

    def _describe_class(self, cls: type) -> str:
        """Most members wait until some code mentions them, which keeps the host's work out."""
        _require_known(cls.__module__)
        name = f"{cls.__module__}.{cls.__qualname__}"
        if not _is_ours(cls.__module__):
            return name
        if issubclass(cls, enum.Enum):
            name += repr(list(cls))
        # A library's base class may call any method, as jaxopt's solver calls `update`.
        is_all_used = any(_is_installed(base.__module__) for base in cls.__mro__)
        used = {}
        for key, member in vars(cls).items():
            if key.startswith("__"):
                if callable(member):
                    used[key] = member
            elif is_all_used:
                used[key] = member
            else:
                self.unused_members.append((key, member))
        return name + self._refer((cls.__bases__, used))

    def _describe_used_members(self) -> list[str]:
        """Lines for the members of classes that code has mentioned since the last call."""
        lines = []
        still_unused = []
        for name, member in self.unused_members:
            if name in self.mentioned:
                lines.append(f"{name}={self._refer(member)}")
            else:
                still_unused.append((name, member))
        self.unused_members = still_unused
        return lines

    def _describe_object(self, thing: Any) -> str:
        kind = type(thing)
        if _is_ours(kind.__module__):
            slots = [getattr(thing, name, None) for name in getattr(kind, "__slots__", ())]
            return self._refer((kind, getattr(thing, "__dict__", None), slots))
        if kind.__module__.startswith(_CYTHON_HOME):
            _require_known(thing.__module__)
            return f"{thing.__module__}.{thing.__qualname__}"
        text = repr(thing)
        if " at 0x" in text:  # an address differs from one process to the next
            text = str(getattr(thing, "__name__", ""))
        return text + self._refer((kind, _wrapped(thing)))


def _wrapped(thing: Any) -> dict[str, Any]:
    return {name: getattr(thing, name) for name in _WRAPPED_ATTRIBUTES if hasattr(thing, name)}


def _names_in(code: CodeType) -> list[str]:
    """The globals, attributes and imports that `code` and the functions inside it mention."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names.update(_names_in(constant))
    return sorted(names)


def _look_up(names: list[str], namespace: Mapping[str, Any]) -> dict[str, Any]:
    """What a namespace has under these names. Our modules are searched too, for `module.name`."""
    found = {}
    for name in names:
        if name not in namespace:
            continue
        value = namespace[name]
        if isinstance(value, ModuleType) and _is_ours(value.__name__):
            value = _look_up(names, vars(value))
        found[name] = value
    return found


def _imported_within(names: list[str]) -> dict[str, ModuleType]:
    """Our modules that a function imports when it runs.

    They are imported now, or else the digest would depend on whether the function has run before.
    """
    return {name: __import__(name, fromlist=names) for name in names if _is_ours(name)}


def _require_known(module: str) -> None:
    is_standard = module.partition(".")[0] in sys.stdlib_module_names
    is_generated = module.startswith(_NAMED_TUPLE_HOME)
    if not (_is_ours(module) or is_standard or is_generated or _is_installed(module)):
        raise _OutsideCode(f"it depends on the module {module}")


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == PACKAGE


@functools.cache
def _is_installed(module: str) -> bool:
    """Whether a module belongs to a library that a package manager has installed."""
    library = module.partition(".")[0]
    if library in (PACKAGE, "__main__"):
        return False
    file = getattr(sys.modules.get(library), "__file__", None) or ""
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
