"""The methods of a comparison, as a user gives them: by name or as a function, and with settings to fix or tune."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.options import Range, check_names, is_list
from tvpatlak._shared.own_code.places import names_a_function
from tvpatlak.estimators.table import ALPHA, BEST_GAUSSIAN, PAPERS, Method, Settings, as_in_the_paper, own_method

OTHERS = ("joint", "hypr_lr", "nonlocal_means", "direct", "kernel", "direct_kernel")
NAMES = (*PAPERS, "best_gaussian", *OTHERS)


def methods_of(given: Any, as_fit_does: bool = False) -> list[Method]:
    """The checked methods, from a list of them or from a dictionary that gives each a name.

    With `as_fit_does`, the paper's methods and the joint estimate are those of `tvpatlak.fit`. So is any of them that
    is given one of its options.
    """
    if isinstance(given, Mapping) and not _is_one_method(given):
        methods = [replace(method_of(one, as_fit_does), name=str(name)) for name, one in given.items()]
    else:
        methods = [method_of(one, as_fit_does) for one in (given if is_list(given) else [given])]
    names = [method.name for method in methods]
    if not names:
        raise InputError("methods is empty. Give at least one, such as 'patlak'.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two methods are called '{twice[0]}'. Rename one, or give a dictionary from name to method.")
    return methods


def _is_one_method(given: Mapping) -> bool:
    """Whether this dictionary describes one method, and not several of which one is named 'method'."""
    others = [value for key, value in given.items() if key not in ("method", "tune")]
    are_methods = all(callable(one) or names_a_function(one) or str(one) in NAMES for one in others)
    return "method" in given and ("tune" in given or not are_methods)


def method_of(given: Any, as_fit_does: bool = False) -> Method:
    """One method, from a name, a function or 'file.py:function'; or from a dictionary that adds its settings."""
    fixed, tune = {}, {}
    if isinstance(given, Mapping):
        if "method" not in given:
            raise InputError(f"A method is given as {dict(given)}. Name it under 'method', as in {{method: joint}}.")
        fixed = {str(key): value for key, value in given.items() if key not in ("method", "tune")}
        given, tune = given["method"], _checked_tune(given.get("tune") or {}, fixed)
    if callable(given) or names_a_function(given):
        return replace(own_method(given), candidates=tune, fixed=fixed)
    name = str(given).lower().replace("-", "_")
    if name not in NAMES:
        own = "Or give your own, as file.py:function or package.module:function."
        raise InputError(f"There is no method '{given}'. {suggest(name, NAMES)} {own}")
    has_options = bool({*fixed, *tune} - ({"alpha"} if name == "tv" else set()))
    if name in (*PAPERS, "joint") and (as_fit_does or has_options):
        from tvpatlak.experiment import by_fit  # which loads the code for real scans

        return by_fit.method(name, fixed, tune, takes_alpha=as_fit_does and name == "tv")
    return _with_settings(_ours(name), fixed, tune)


def _ours(name: str) -> Method:
    if name in OTHERS:
        from tvpatlak.estimators.rivals.by_name import METHODS  # which Part I need not wait for

        return METHODS[name]
    if name == "best_gaussian":
        return BEST_GAUSSIAN
    accepts = {"alpha": ALPHA} if name == "tv" else {}
    return Method(name, partial(as_in_the_paper, name), PAPERS[name], takes_alpha=name == "tv", accepts=accepts)


def _with_settings(method: Method, fixed: Settings, tune: Mapping[str, Sequence]) -> Method:
    """The method with the user's settings, which take the place of its own candidates for tuning."""
    check_names({**fixed, **tune}, method.accepts, f" of the method {method.name}")

    def checked(name: str, value: Any) -> Any:
        accepts, what = method.accepts[name], f"{name} of the method {method.name}"
        if isinstance(accepts, Range):
            return accepts.parse(what, value)
        if value not in accepts:
            raise InputError(f"{what} is '{value}'. {suggest(str(value), accepts)}")
        return value

    own = {name: values for name, values in method.candidates.items() if name not in fixed}
    return replace(
        method,
        fixed={name: checked(name, value) for name, value in fixed.items()},
        candidates=own | {name: [checked(name, value) for value in values] for name, values in tune.items()},
        takes_alpha=method.takes_alpha and "alpha" not in {*fixed, *tune},
    )


def _checked_tune(tune: Any, fixed: Settings) -> dict[str, list]:
    if not isinstance(tune, Mapping):
        raise InputError("tune must give settings by name, each with a list of values, as in {sigma: [1, 2, 4]}.")
    for name, values in tune.items():
        if not is_list(values) or not hasattr(values, "__len__") or not len(values):
            raise InputError(f"tune gives {values!r} for {name}. Give a list of values, such as [1, 2, 4].")
        if name in fixed:
            raise InputError(f"The setting {name} is both fixed and tuned. Leave out one.")
    return {str(name): values.tolist() if hasattr(values, "tolist") else values for name, values in tune.items()}
