"""The methods of a comparison, as a user gives them: by name or as a function, and with settings to fix or tune."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from tvpatlak._shared.errors import InputError, naming_keywords, suggest
from tvpatlak._shared.options import about_each, check_names, checked, is_list
from tvpatlak._shared.own_code.functions import OwnFunction
from tvpatlak._shared.own_code.places import names_a_function
from tvpatlak.estimators.methods.method import Method, Settings
from tvpatlak.estimators.methods.of_fit import OfFit
from tvpatlak.estimators.methods.table import METHODS
from tvpatlak.estimators.options import WITH_TV, FitOptions
from tvpatlak.estimators.smoother import Guide

# The options of `fit` that a method may be given. The simulation supplies the others, such as the blood and the mask.
OF_THE_ESTIMATOR = [name for name in about_each(FitOptions) if name not in ("method", "method_settings", "fwhm")]
OF_READING = ["unfilter", "motion", "guide", "register", "t_star", "t_end", "delay", "drop_frames"]
OF_READING += ["checks", "held_out"]  # no options of `fit`, but they too need its checks
OWNERS = {"alpha": WITH_TV, "composite": ("tv",)}  # with another method, `fit` would only warn of these


def methods_of(given: Any, defaults: Mapping[str, Settings] | None = None) -> list[Method]:
    """The checked methods, from a list of them or from a dictionary that gives each a name.

    `defaults` has, by the name of one of ours, the settings that it has on this phantom unless it is given others.
    """
    if isinstance(given, Mapping) and not _is_one_method(given):
        methods = [replace(method_of(one, defaults or {}), name=str(name)) for name, one in given.items()]
    else:
        methods = [method_of(one, defaults or {}) for one in (given if is_list(given) else [given])]
    names = [method.name for method in methods]
    if not names:
        raise InputError("methods is empty. Give at least one, such as 'patlak'.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two methods are called '{twice[0]}'. Rename one, or give a dictionary from name to method.")
    return methods


def takes_alpha(method: Method) -> bool:
    """Whether it gets the study's α, as TV-Patlak does unless it is given its own."""
    is_tv = isinstance(method.function, OfFit) and method.function.method == "tv"
    return is_tv and "alpha" not in {*method.fixed, *method.candidates}


def _is_one_method(given: Mapping) -> bool:
    """Whether this dictionary is one method with its settings, and not several of which one is named 'method'."""
    if "method" not in given:
        return False
    if "tune" in given:
        return True
    others = [value for key, value in given.items() if key != "method"]
    return not all(callable(one) or names_a_function(one) or str(one) in METHODS for one in others)


def method_of(given: Any, defaults: Mapping[str, Settings]) -> Method:
    """One method, from a name, a function or 'file.py:function'; or from a dictionary that adds its settings."""
    fixed, tune = {}, {}
    if isinstance(given, Mapping):
        if "method" not in given:
            raise InputError(f"A method is given as {dict(given)}. Name it under 'method', as in {{method: joint}}.")
        fixed = {str(key): value for key, value in given.items() if key not in ("method", "tune")}
        given, tune = given["method"], _checked_tune(given.get("tune") or {}, fixed)
    if callable(given) or names_a_function(given):
        own = OwnFunction.of(given)
        about = f"Yours, from {own.place.file}" if own.place else "Yours"
        return Method(own.name, own, about, fixed=fixed, candidates=tune)
    name = str(given).lower().replace("-", "_")
    if name not in METHODS:
        or_yours = "Or give your own, as file.py:function or package.module:function."
        raise InputError(f"There is no method '{given}'. {suggest(name, METHODS)} {or_yours}")
    method = METHODS[name]
    return _with_settings(replace(method, fixed={**method.fixed, **defaults.get(name, {})}), fixed, tune)


def _with_settings(method: Method, fixed: Settings, tune: Mapping[str, Sequence]) -> Method:
    """One of ours, with the user's settings in place of its own. Every value is checked now, before any work."""
    options = [*OF_THE_ESTIMATOR, *OF_READING] if isinstance(method.function, OfFit) else []
    check_names({**fixed, **tune}, [*method.accepts, *options], f" of the method {method.name}")

    def plain(name: str, value: Any) -> Any:
        if name in options:
            return value
        return checked(f"{name} of the method {method.name}", method.accepts[name], value)

    candidates = {name: values for name, values in method.candidates.items() if name not in fixed}
    candidates |= {name: [plain(name, value) for value in values] for name, values in tune.items()}
    settings = {name: plain(name, value) for name, value in {**method.fixed, **fixed}.items() if name not in tune}
    method = replace(method, fixed=settings, candidates=candidates)
    return _with_options_of_fit(method, method.function) if isinstance(method.function, OfFit) else method


def _with_options_of_fit(method: Method, function: OfFit) -> Method:
    """The method goes through the reading and the checks of `fit` only if one of its options needs them."""
    first = method.keywords({name: values[0] for name, values in method.candidates.items()})
    tried = [first, *(method.keywords({**first, name: one}) for name, own in method.candidates.items() for one in own)]
    for name, owners in OWNERS.items():
        if name in first and function.method not in owners:
            raise InputError(f"{name} belongs to {' and '.join(owners)}, and not to {method.name}. Leave it out.")

    if any(settings.get("solver") == "newton" for settings in tried):
        for name in first.keys() - {"solver", "beta", "alpha", "weights", "kloss"}:
            raise InputError(f"The solver 'newton' is for the paper's problem, which has no {name}. Leave out one.")
    elif "beta" in first:
        raise InputError(f"beta of the method {method.name} is for Newton's method. Give it the solver 'newton' too.")

    if any(_needs_reading(name, value) for settings in tried for name, value in settings.items()):
        from tvpatlak.experiment.by_fit import ThroughFit  # which loads the code for real scans

        function = ThroughFit(function.method)
    with naming_keywords():
        needs_three = [function.checked(settings).needs_three for settings in tried]
    return replace(
        method,
        function=function,
        needs_three=method.needs_three or (any(needs_three) and not takes_alpha(method)),
        starts_from=first.get("weights", method.starts_from),
    )


def _needs_reading(name: str, value: Any) -> bool:
    is_on_the_scans_grid = isinstance(value, Guide)
    return name in OF_READING and not is_on_the_scans_grid and (name, value) != ("motion", "off")


def _checked_tune(tune: Any, fixed: Settings) -> dict[str, list]:
    if not isinstance(tune, Mapping):
        raise InputError("tune must give settings by name, each with a list of values, as in {sigma: [1, 2, 4]}.")
    for name, values in tune.items():
        if not is_list(values) or not hasattr(values, "__len__") or not len(values):
            raise InputError(f"tune gives {values!r} for {name}. Give a list of values, such as [1, 2, 4].")
        if name in fixed:
            raise InputError(f"The setting {name} is both fixed and tuned. Leave out one.")
    return {str(name): values.tolist() if hasattr(values, "tolist") else values for name, values in tune.items()}
