"""A SciPy distribution as its name and arguments, if those make the very same one again."""

from typing import Any

from scipy import stats

_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
# Those that keep their arguments as attributes, by the name of their instances' class.
_BY_ATTRIBUTE = {
    "Normal": ("Normal", ("mu", "sigma")),
    "StandardNormal": ("Normal", ()),
    "Uniform": ("Uniform", ("a", "b")),
    "multivariate_normal_frozen": ("multivariate_normal", ("mean", "cov")),
    "multivariate_t_frozen": ("multivariate_t", ("loc", "shape", "df")),
    "dirichlet_frozen": ("dirichlet", ("alpha",)),
}


def is_family(name: str) -> bool:
    """Whether `name` in scipy.stats makes distributions."""
    is_listed = any(name == listed for listed, _ in _BY_ATTRIBUTE.values())
    return is_listed or isinstance(getattr(stats, name, None), _FAMILIES)


def describe_distribution(value: Any) -> list[Any] | None:
    """The arguments of `build_distribution` that give `value`, if there are any."""
    kind = type(value)
    if kind.__module__.startswith("scipy.") and kind.__name__ in _BY_ATTRIBUTE:
        name, fields = _BY_ATTRIBUTE[kind.__name__]
        if getattr(value, "allow_singular", False):
            return None
        return [name, [], {field: getattr(value, field) for field in fields}]
    family: Any = getattr(value, "dist", None)
    name = str(getattr(family, "name", ""))
    is_named = isinstance(family, _FAMILIES) and type(family) is type(getattr(stats, name, None))
    if not is_named or not kind.__module__.startswith("scipy."):
        return None
    described: list[Any] = [name, list(value.args), value.kwds]
    if getattr(family, "parameterization", "S1") != "S1":  # levy_stable's, which is no argument
        described.append(family.parameterization)
    return (
        described if _settings(build_distribution(*described).dist) == _settings(family) else None
    )


def build_distribution(
    name: str, args: list[Any], keywords: dict[str, Any], parameterization: str = "S1"
) -> Any:
    """The distribution of a family that `is_family` accepts."""
    built = getattr(stats, name)(*args, **keywords)
    if name == "levy_stable":
        built.parameterization = parameterization
    return built


def _settings(family: Any) -> dict[str, str]:
    """Its plain public attributes, such as the ends of its support and its numerical methods."""
    return {
        name: repr(setting)
        for name, setting in vars(family).items()
        if not name.startswith("_") and isinstance(setting, int | float | str)
    }
