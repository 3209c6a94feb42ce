"""Record a release's signatures and its manual's examples, for tests/test_released.py.

    python tests/released/record.py COMMIT [CHECKOUT]

The checkout is that of the release; by default, this one. A line of `signatures.txt` is either
`name(parameters)`, where `=` follows an optional one, or `name: things that it has`.
"""

import argparse
import contextlib
import importlib
import inspect
import re
import sys
import tempfile
import typing
from collections.abc import Mapping
from pathlib import Path

HERE = Path(__file__).resolve().parent
CODE = re.compile(r"^```python\n.*?^```\n", re.DOTALL | re.MULTILINE)
CONTAINERS = ("__len__", "__iter__", "__getitem__")
FORWARDED = ("(*arguments)", "(*given, **named)", "(state, *given, **named)")
"""The parameters of a method that only passes its call on."""

# Their constructors take internal objects, and the manual shows none of them.
MADE_FOR_YOU = {"jm.Result", "jm.Comparison", "jm.Task"}
# These and the objects that users are handed promise every member but the plumbing. Other classes
# promise their arguments, and the members that the manual names.
OPEN = {
    *MADE_FOR_YOU,
    *(f"jm.{name}" for name in ("Algorithm", "Campaign", "Population", "Random")),
    *(f"jm.operators.{name}" for name in ("Selection", "Crossover", "Mutation", "Survival")),
    *(f"jm.operators.{name}" for name in ("ConstraintHandler", "TakesTurns", "Variation")),
}
PLUMBING = {
    "*": "identity tree_flatten tree_flatten_with_keys tree_unflatten from_tuple to_tuple",
    "Best": "with_aux",
    "Candidates": "before raw_key words",
    "History": "lacks recorded",
    "Slopes": "of_residuals normal",
    "State": "estimate kept staleness improved_after",
    "jm.Algorithm": "block_size trials_diverge patience_unit keeps_to_the_box needs_residuals",
    "jm.Comparison": "cells judging measured problem_named",
    "jm.Random": "raw_key unmixed named folded row_keys",
    "jm.Result": "log stored",
    "jm.Task": (
        "layout staleness aux gradient_cost known_limits linearised misfits residuals screen "
        "shares_keys stage static_limits tol"
    ),
    # The manual uses these words for other things.
    "jm.Problem": "evaluator",
    "jm.Solver": "budget stop_rule evaluator",
    "jm.RPDE": "references",
    "jm.LBFGS": "outcome",
    "jm.SQP": "outcome",
    **{f"jm.{name}": "horizon" for name in ("Chain", "Portfolio", "Refined")},
    **{f"jm.{name}": "count kind start" for name in ("Gray", "Integer")},
    **{
        f"jm.{name}": "count kind lower start table upper"
        for name in ("Binary", "Choice", "Permutation")
    },
    "jm.Real": "count kind",
}
# The keys of a study's entries are in no list, so this shows that they are read.
ENTRY_KEYS = {"use": '"DE"', "label": '"a"', "grid": "{ scale = [0.5] }", "tune": "{ seed = 1 }"}


def samples(jm):
    """Objects by name, since attributes that a constructor sets are not on the class."""
    import jax

    problem, algorithm, key = jm.suites.sphere(2), jm.DE(population=6), jax.random.key(0)
    solver = jm.Solver(problem, algorithm, generations=1)
    state = jax.eval_shape(solver.init, key)
    comparison = jm.compare(problem, [algorithm], trials=2, generations=1)
    (result,) = comparison.values()
    front = jm.run(jm.suites.zdt1(2), jm.NSGA2(population=4), generations=1).fronts[0]
    found = {
        "jm.Problem": problem,
        "jm.Solver": solver,
        "jm.Task": solver.task,
        "jm.Random": jm.Random(key),
        "jm.Result": result,
        "jm.Comparison": comparison,
        "jm.Real": jm.Real(0, 1),
        "jm.Integer": jm.Integer(0, 1),
        "jm.Choice": jm.Choice([0, 1]),
        "jm.Binary": jm.Binary(2),
        "jm.Gray": jm.Gray(0, 1),
        "State": state,
        "Best": state.best,
        "Candidates": jax.eval_shape(solver.ask, state, key),
        "Solution": result.best,
        "History": result.history,
        "Front": front,
        "RankSum": jm.stats.rank_sum([1, 2], [3, 4]),
        "Friedman": jm.stats.friedman([[1, 2, 3], [1, 3, 2], [2, 1, 3]]),
        "Slopes": typing.get_args(typing.get_type_hints(jm.Task)["slopes"])[0],
        "Tuned": inspect.signature(jm.tune).return_annotation,
    }
    if hasattr(jm, "Campaign"):  # the first release has none of these
        found["jm.Campaign"] = jm.Campaign(jm.Problem(jm.external(None), jm.Real(0, 1, 2)))
        found["jm.Permutation"] = jm.Permutation(3)
        found["Design"] = front.pick()
    return found


def parameters(function, skip=0):
    """As in a `def`, without annotations and the values of defaults."""
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in list(inspect.signature(function).parameters.values())[skip:]
    ]
    return str(inspect.Signature(bare)).replace("=Ellipsis", "=")


def public(module, prefix):
    """(name, item) for all that a module exports, and that the modules among them do."""
    own = [n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__]
    for name in sorted(getattr(module, "__all__", own)):
        if not name.startswith("_"):
            item = getattr(module, name)
            yield f"{prefix}.{name}", item
            if inspect.ismodule(item):
                yield from public(item, f"{prefix}.{name}")


def members(sample):
    """The parameters of each method of an object or a class, and None for each attribute."""
    cls = sample if inspect.isclass(sample) else type(sample)
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxmeta")]
    fields = getattr(cls, "__dataclass_fields__", ())
    names = {*fields, *(name for base in ours for name in vars(base))}
    if sample is not cls:
        names.update(getattr(sample, "__dict__", ()))
    if isinstance(sample, Mapping):  # a history's series are attributes too
        names.update(key for key in sample if isinstance(key, str) and hasattr(sample, key))
    found = {name: None for name in CONTAINERS if hasattr(cls, name)}
    for name in sorted(n for n in names if n == "__call__" or not n.startswith("_")):
        item = inspect.getattr_static(cls, name, None)
        if isinstance(item, classmethod | staticmethod):
            found[name] = parameters(getattr(cls, name))
        elif callable(item) and name not in fields:
            found[name] = parameters(item, skip=1)
        else:
            found[name] = None
    return found


def promised(owner, name, arguments, manual):
    if name in f"{PLUMBING['*']} {PLUMBING.get(owner, '')}".split():
        return False
    is_open = owner in OPEN or not owner.startswith("jm.")
    return is_open or name in arguments or name[:2] == "__" or re.search(rf"[.`]{name}\b", manual)


def described(owner, sample, bases, manual):
    """The lines of a class, but for its constructor's."""
    cls = sample if inspect.isclass(sample) else type(sample)
    bases = {name: base for name, base in bases.items() if issubclass(cls, base) and base != cls}
    found = members(sample)
    if manual is not None:
        # What a base has is on the base's lines, also where the class only passes a call on.
        inherited = [pair for base in bases.values() for pair in members(base).items()]
        inherited += [(name, shape) for name, _ in inherited for shape in FORWARDED]
        arguments = () if issubclass(cls, Exception) else inspect.signature(cls).parameters
        found = {
            name: shape
            for name, shape in found.items()
            if (name, shape) not in inherited and promised(owner, name, arguments, manual)
        }
        above = {parent for base in bases.values() for parent in base.__mro__[1:]}
        bases = {name: base for name, base in bases.items() if base not in above}
    yield from listing(f"{owner} is a", bases)
    if issubclass(cls, tuple) and not owner.startswith("jm."):  # one more field breaks unpacking
        yield from listing(f"{owner} unpacks to", [",".join(cls._fields)])
    yield from listing(owner, [name for name, shape in found.items() if shape is None])
    yield from (f"{owner}.{name}{shape}" for name, shape in found.items() if shape)


def library(manual=None):
    """Lines for all that is public. Given a manual's text, only for what a release promises."""
    import jaxmeta as jm

    items, objects = {"jm": jm} | dict(public(jm, "jm")), samples(jm)
    bases = {n: item for n, item in items.items() if n in OPEN or n == "jm.operators.Settings"}
    bases |= {base.__name__: base for base in (Mapping, ValueError, tuple)}
    for name, item in items.items():
        if inspect.ismodule(item):
            others = [n.rpartition(".") for n, other in items.items() if not callable(other)]
            yield from listing(name, [own for module, _, own in others if module == name])
        elif callable(item) and name not in MADE_FOR_YOU and item is not jm.InputError:
            yield name + parameters(item)
        if inspect.isclass(item):
            sample = objects.pop(name, item)
            if sample is item:
                with contextlib.suppress(TypeError):  # it needs arguments, or is abstract
                    sample = item()
            yield from described(name, sample, bases, manual)
    for name, sample in objects.items():
        yield from described(name, sample, bases, manual)


def command(parser, name):
    """A command's arguments and required flags as parameters, and its flags with their choices."""
    flags, arguments = [], []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, sub in action.choices.items():
                yield from command(sub, f"{name} {word}")
        elif action.required or not action.option_strings:
            arguments.append(f"argument{len(arguments) + 1}" + "=" * (not action.required))
        values = [""] if action.nargs == 0 else ["=", *(f"={c}" for c in action.choices or ())]
        flags += [flag + value for flag in action.option_strings for value in values]
    yield f"{name}({', '.join(arguments)})"
    yield from listing(name, flags)


def study_keys():
    studyfile = importlib.import_module("jaxmeta.study.studyfile")
    yield from listing("study file", studyfile._TOP_KEYS)
    yield from listing("study file problem", studyfile._PROBLEM_KEYS)
    yield from listing("study file tune", studyfile._TUNE_KEYS)
    entry = "".join(f"{key} = {value}\n" for key, value in ENTRY_KEYS.items())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(f'[[problems]]\nuse = "sphere"\ndim = 2\n[[algorithms]]\n{entry}', "utf-8")
        studyfile.read_study(path)
    yield from listing("study file entry", ENTRY_KEYS)


def listing(name, words):
    return [f"{name}: {' '.join(words)}"] if words else []


def signatures(manual=None):
    """The lines that describe whichever jaxmeta is imported."""
    parser = importlib.import_module("jaxmeta.cli")._parser()
    return [*library(manual), *command(parser, "jaxmeta"), *study_keys()]


def examples(checkout):
    """The `python` blocks of each page that has any, by a name for their file."""
    found = {}
    for page in pages(checkout):
        if blocks := CODE.findall(page.read_text("utf-8")):
            parts = page.relative_to(checkout).with_suffix("").parts
            found["-".join(parts).removeprefix("docs-")] = "\n".join(blocks)
    return found


def pages(checkout):
    return [checkout / "README.md", *sorted(checkout.glob("docs/**/*.md"))]


def record(commit, checkout):
    sys.path.insert(0, str(checkout))
    texts = [
        path.read_text("utf-8") for path in (*pages(checkout), *checkout.glob("notebooks/*.ipynb"))
    ]
    for path in checkout.glob("jaxmeta/**/*.py"):
        texts += re.findall(r"^ *(?:>>>|\.\.\.) .*", path.read_text("utf-8"), re.MULTILINE)
    lines = signatures("\n".join(texts))
    folder = HERE / commit
    (folder / "examples").mkdir(parents=True, exist_ok=True)
    (folder / "signatures.txt").write_text("\n".join(lines) + "\n", "utf-8")
    for name, text in examples(checkout).items():  # not as .md, which the formatter would change
        (folder / "examples" / f"{name}.txt").write_text(text, "utf-8")


if __name__ == "__main__":
    given = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    given.add_argument("commit")
    given.add_argument("checkout", nargs="?", type=Path, default=HERE.parents[1])
    options = given.parse_args()
    if not (options.checkout / "jaxmeta" / "__init__.py").exists():
        given.error(f"{options.checkout} is no checkout of jaxmeta")
    record(options.commit, options.checkout.resolve())
