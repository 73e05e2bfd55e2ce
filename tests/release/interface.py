"""Describe the public interface of whichever bayes_ssm is imported, in a form that JSON holds."""

import inspect
import io
import re
from contextlib import redirect_stdout, suppress
from importlib import import_module
from importlib.metadata import entry_points

# PyMC's side of a distribution or a step, which docs/api.md leaves free to change.
PLUMBING = {"rv_op", "rv_type", "name", "default_tune_steps", "stats_dtypes_shapes"}
# So is the constructor of a class that only the package builds, and a protocol has none.
NOT_BUILT_BY_USERS = {"Component", "Estimator"}


def parameters(function):
    """Return the name, the kind and the default of each parameter. None marks no default."""
    found = []
    for parameter in inspect.signature(function).parameters.values():
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        found.append([parameter.name, parameter.kind.name, default])
    return found


def _own_bases(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("bayes_ssm")]


def member_names(cls):
    """Return the names that a class defines or annotates, or that its methods set on ``self``."""
    names = set()
    for base in _own_bases(cls):
        names.update(vars(base), inspect.get_annotations(base))
        for targets in re.findall(r"^ *(\(?self\..*?) = ", inspect.getsource(base), re.MULTILINE):
            names.update(re.findall(r"self\.(\w+)", targets))
    return {name for name in names if not name.startswith("_")}


def _of_class(cls):
    """Describe the members that have a docstring, or that the class's own docstring names."""
    words = {word for base in _own_bases(cls) for word in re.findall(r"\w+", base.__doc__ or "")}
    methods, attributes = {}, []
    if {"__new__", "__init__"} <= vars(cls).keys():  # the class's signature is that of __new__
        methods["__init__"] = parameters(cls.__init__)
    for name in sorted(member_names(cls) - PLUMBING):
        member = getattr(cls, name, None)
        if inspect.isroutine(member) and callable(member):
            if member.__doc__ or name in words or name == "dist":
                methods[name] = parameters(member)
        elif name in words or (isinstance(member, property) and member.__doc__):
            attributes.append(name)
    return {"methods": methods, "attributes": attributes}


def of_module(name):
    """Describe each name in a module's ``__all__``."""
    module, found = import_module(name), {}
    for key in module.__all__:
        member = getattr(module, key)
        found[key] = {}
        if callable(member) and key not in NOT_BUILT_BY_USERS:
            with suppress(ValueError):  # a warning's class has no signature
                found[key]["parameters"] = parameters(member)
        if inspect.isclass(member):
            found[key] |= _of_class(member)
    return found


def _printed(*arguments):
    [script] = entry_points(group="console_scripts", name="bayes-ssm")
    with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
        script.load()(arguments)
    return text.getvalue()


def commands():
    """Return the options of each command of ``bayes-ssm``, and the studies that it lists."""
    found = {}
    for command in re.search(r"\{(.+?)\}", _printed("--help"))[1].split(","):
        found[command] = sorted(set(re.findall(r"--[\w-]+", _printed(command, "--help"))))
    return found | {"studies": [line.split()[0] for line in _printed("list").splitlines()]}
