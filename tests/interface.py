"""The public interface as plain data, so that a release's can be stored and compared."""

import inspect

import jax_vhl as vhl
from jax_vhl._cli import parser


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe():
    signatures, members = {}, {}
    found = {name: getattr(vhl, name) for name in vhl.__all__}
    for prefix, module in list(found.items()):
        if inspect.ismodule(module):
            found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    for name, value in found.items():
        if inspect.ismodule(value) or value is vhl.Result:
            continue
        signatures[name] = _parameters(value.__init__ if inspect.isclass(value) else value)
        if inspect.isclass(value):
            public = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
            members[name] = sorted(each for each in public if not each.startswith("_"))
            for method in (*members[name], "__call__"):
                function = inspect.getattr_static(value, method, None)
                function = getattr(function, "method", function)
                if inspect.isfunction(function) and any(method in vars(k) for k in value.__mro__):
                    signatures[f"{name}.{method}"] = _parameters(function)
    commands = parser()._subparsers._group_actions[0].choices
    flags = {
        f"{command} {flag}": sorted(map(str, action.choices or ()))
        for command, each in commands.items()
        for action in each._actions
        for flag in action.option_strings
    }
    results = list(vhl.Result._name_to_item)
    return {"signatures": signatures, "members": members, "flags": flags, "results": results}
