"""The core imports no plugin, and a plugin imports only what a third party may."""

import ast
import importlib
from pathlib import Path

import pytest

import saeformula

ROOT = Path(__file__).parents[1]
PUBLIC = {
    "saeformula.plugin",
    "saeformula.plugin.bayes",
    "saeformula.priors",
    "saeformula.datasets",
    "saeformula",
}


def imports(source, package):
    """Each import as (module, name or None), with relative ones resolved."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            module = ".".join([*base, *([node.module] if node.module else [])])
            yield from ((module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            yield from ((name.value, None) for name in node.args[:1] if isinstance(name, ast.Constant))


def is_public(module, name):
    if name is None or f"{module}.{name}" in PUBLIC:
        return module in PUBLIC
    return module in PUBLIC and name in importlib.import_module(module).__all__


def breaches(source, package):
    own = package[0]
    for module, name in imports(source, package):
        top = module.partition(".")[0]
        if top.startswith("saeformula_") and top != own:
            yield module
        elif top == "saeformula" != own and not is_public(module, name):
            yield f"{module}.{name}"
    if own != "saeformula":
        for node in ast.walk(ast.parse(source)):
            if (
                isinstance(node, ast.Attribute)
                and node.attr.startswith("_")
                and ast.unparse(node.value) == "model"
            ):
                yield f"model.{node.attr}"


def test_no_module_crosses_a_boundary():
    found, count = {}, 0
    for base, pattern in ((ROOT, "saeformula/**/*.py"), (ROOT / "plugins", "*/**/*.py")):
        for path in base.glob(pattern):
            count += 1
            if names := list(
                breaches(path.read_text(encoding="utf-8"), list(path.relative_to(base).parts[:-1]))
            ):
                found[str(path.relative_to(ROOT))] = names
    assert count > 50
    assert not found


@pytest.mark.parametrize(
    ("package", "source"),
    [
        ("saeformula", "def late():\n    import saeformula_emcee"),
        ("saeformula", "import_module('saeformula_emcee')"),
        ("saeformula_gibbs", "from saeformula_emcee.moves import x"),
        ("saeformula_gibbs", "from saeformula.models.area import AreaModel"),
        ("saeformula_gibbs", "from saeformula.plugin import registry"),
        ("saeformula_gibbs", "from saeformula import fitting"),
        ("saeformula_gibbs", "model._read"),
    ],
)
def test_the_check_sees_each_kind_of_breach(package, source):
    assert list(breaches(source, [package]))


def test_every_public_name_exists():
    assert all(getattr(saeformula, name) for name in saeformula.__all__)
    assert set(saeformula.__all__) <= set(dir(saeformula))
