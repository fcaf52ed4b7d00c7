"""The fixtures of the released formats, and two ways to look into a pickle."""

import importlib
import io
import pickle
import pickletools
import pkgutil
import warnings
from functools import cache, partial

from sklearn.exceptions import InconsistentVersionWarning

import skpointproc

from . import release


class Raw:
    """Stands in for a class while a pickle is read, so that its state is seen as it was written."""

    state = None

    def __new__(cls, *args, **kwargs):
        return super().__new__(cls)

    def __setstate__(self, state):
        self.state = state


class RawUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        if module.partition(".")[0] in ("skpointproc", "sklearn"):
            return type(name, (Raw,), {})
        return super().find_class(module, name)


def raw_loads(stored):
    return RawUnpickler(io.BytesIO(stored)).load()


def loads(stored):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)  # of scikit-learn's own classes
        return pickle.loads(stored)


def private_paths(item):
    """The names that a pickle of ``item`` looks up in the package, but for those in an ``__all__``.

    Protocol 3 writes each look-up as one opcode, with the module and the name in full.
    """
    opcodes = pickletools.genops(pickle.dumps(item, protocol=3))
    paths = {tuple(path.split()) for opcode, path, _ in opcodes if opcode.name == "GLOBAL"}
    return {
        f"{module}.{name}"
        for module, name in paths
        if module.partition(".")[0] == "skpointproc"
        if "._" in module or name not in importlib.import_module(module).__all__
    }


@cache
def public_objects():
    """The classes and functions in the ``__all__`` of any public module."""
    names = [module.name for module in pkgutil.iter_modules(skpointproc.__path__)]
    modules = [importlib.import_module(f"skpointproc.{name}") for name in names if name[0] != "_"]
    items = [
        getattr(module, name)
        for module in (skpointproc, *modules)
        for name in getattr(module, "__all__", ())
    ]
    return {item for item in items if callable(item)}


# Format 1 is one pickle. Later ones hold one for each object, so reading them runs no migration.
RAW_FORMAT_1 = release.load(1, raw_loads)
FORMAT_2 = release.load(2)
LATER_FORMATS = {number: release.load(number) for number in (3, 4, 5)}
format_1 = cache(partial(release.load, 1, loads))


def opened(name, fixture=FORMAT_2):
    return [loads(stored) for stored in fixture[name]["pickles"]]
