"""Walks the public interface, for the tests that hold all of it to one rule."""

import inspect

import netfield as nf

_DATA = ("Panel", "Field", "Graph", "Longitudinal", "Neighborhood", "GibbsChain")


def exported(module=nf):
    """Yield the name and the value of each public class and function."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value)
        elif callable(value) and value.__module__.startswith("netfield"):
            yield name, value


def public_objects():
    """Yield those, and the methods and properties of the classes; an inherited one only once."""
    seen = set()
    for name, value in exported():
        yield name, value
        for member, part in inspect.getmembers(value) if inspect.isclass(value) else ():
            home = getattr(function_of(part), "__module__", None) or ""
            is_ours = inspect.isroutine(function_of(part)) and home.startswith("netfield")
            if is_ours and not member.startswith("_") and part not in seen:
                seen.add(part)
                yield f"{name}.{member}", part


def function_of(member):
    """Return the getter of a property, cached or not, and anything else as it is."""
    return getattr(member, "fget", None) or getattr(member, "func", member)


def parameters(value):
    """Return the parameters that users pass, who construct only data, models and processes."""
    if inspect.isclass(value):
        is_model_or_process = hasattr(value, "fit") or hasattr(value, "simulate")
        if inspect.isabstract(value) or not (is_model_or_process or value.__name__ in _DATA):
            return []
    found = inspect.signature(function_of(value)).parameters.values()
    return [parameter for parameter in found if parameter.name != "self"]
