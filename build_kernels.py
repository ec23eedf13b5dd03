"""Compiles the kernels: each module of the package that has a line `import cython`.

pip runs this as a Hatchling hook. `python build_kernels.py` brings a checkout up to date, and
compiles only what has changed. `--checked` compiles with bounds checks and AddressSanitizer.

On x86-64 a module holds its code for any processor, again for AVX2, and for some modules once more
for AVX-512. It chooses when it is imported. `TSVD_NO_AVX2=1` makes it choose the first.
"""

import argparse
import filecmp
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).resolve().parent
CACHE = ROOT / "build" / "kernels"
SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
ZIG_REQUIREMENT = "ziglang>=0.15,<0.18"
SHARED = "tsvdcli._memoryviews"
"""Cython's own support code, which every module would otherwise carry."""

DIRECTIVES = {
    "auto_pickle": False,
    "binding": False,
    "cdivision": True,
    "infer_types": True,
    "initializedcheck": False,
    "legacy_implicit_noexcept": True,
    "wraparound": False,
}

# A fused multiply-add rounds once where the two steps round twice, so processors would disagree.
# Damaged archives may overflow signed integers, which must then wrap around.
FLAGS = ["-fPIC", "-ffp-contract=off", "-fwrapv", "-fno-strict-aliasing"]
FLAGS += ["-fno-math-errno", "-fno-trapping-math"]
# Cython writes out its helpers, and each inline function of a .pxd file, whether used or not.
FLAGS += ["-Wall", "-Wno-unused-function"]
FAST = ["-O3", "-g0", "-DNDEBUG", "-DCYTHON_INLINE=inline __attribute__((always_inline))"]
CHECKED = ["-O1", "-g1", "-fsanitize=address", "-fno-omit-frame-pointer"]
AVX2 = ["-mavx2", "-mbmi", "-mbmi2"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"]
WITH_LONG_LOOPS = (
    "eigenvalues",
    "measure_kernels",
    "value_kernels",
    "lifting",
    "trial_kernels",
    "forecast",
)
"""Only these modules gain from AVX-512."""

CHOOSER = """
#include <Python.h>
#include <cpuid.h>

PyObject *init_plain(void), *init_avx2(void), *WIDEST(void);

static int has_avx2(void) {
    unsigned a, b, c, d, wanted = bit_AVX2 | bit_BMI | bit_BMI2;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE)) return 0;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));  /* whether the system saves the registers */
    return (a & 6) == 6 && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & wanted) == wanted;
}

/* Processors from before VBMI2 slow their clock for AVX-512, and so lose what it gains. */
static int has_avx512(void) {
    unsigned a, b, c, d, wanted = bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | bit_AVX512VL;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & 0xE0) == 0xE0 && __get_cpuid_count(7, 0, &a, &b, &c, &d)
        && (b & wanted) == wanted && (c & bit_AVX512VBMI2);
}

PyMODINIT_FUNC INIT(void) {
    const char *refused = getenv("TSVD_NO_AVX2");
    if (!has_avx2() || (refused && *refused)) return init_plain();
    return has_avx512() ? WIDEST() : init_avx2();
}
"""


@dataclass(frozen=True)
class Interpreter:
    """What the build must know of the Python that will import the kernels."""

    system: str = sysconfig.get_platform()
    machine: str = platform.machine()
    version: str = sysconfig.get_python_version()
    is_free_threaded: bool = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
    prefix: str = sys.base_prefix

    @property
    def is_windows(self) -> bool:
        return self.system.startswith("win")

    @property
    def is_x86_64(self) -> bool:
        """A Mac's Python may hold code for several processors. We build for the one in use."""
        is_fat = self.system.endswith(("universal2", "universal", "intel"))
        return (self.machine if is_fat else self.system).endswith(("x86_64", "amd64"))

    def defines(self) -> list[str]:
        """What pyconfig.h on Windows leaves to the build."""
        wanted = {
            # Python 3.11 sets this for Microsoft's compiler only. It is empty, as in later headers.
            "-DMS_WIN64=": self.system.endswith("64"),
            "-DPy_GIL_DISABLED=1": self.is_free_threaded,
        }
        return [flag for flag, is_wanted in wanted.items() if is_wanted and self.is_windows]

    def link_flags(self) -> list[str]:
        if self.is_windows:
            version = self.version.replace(".", "") + "t" * self.is_free_threaded
            return [str(Path(self.prefix, "libs", f"python{version}.lib"))]
        return ["-undefined", "dynamic_lookup"] if self.system.startswith("macosx") else ["-lm"]

    def split_command(self, command: str) -> list[str]:
        """The words of a command such as CC. On Windows a backslash is part of a path."""
        words = shlex.shlex(command, posix=True)
        words.whitespace_split, words.commenters = True, ""
        if self.is_windows:
            words.escape = ""
        return list(words)


def kernel_sources(root: Path) -> dict[str, Path]:
    """The file of each kernel module, by the module's name."""
    return {
        ".".join(path.relative_to(root).with_suffix("").parts): path
        for path in sorted((root / "tsvdcli").rglob("*.py"))
        if re.search(rb"^import cython\b", path.read_bytes(), re.MULTILINE)
    }


def with_declarations(source: Path, root: Path) -> list[Path]:
    """A source, and the package's .pxd files that it reads, directly or through others."""
    found = [source]
    for path in found:
        names = re.findall(r"(?:cimports\.|^from )(tsvdcli[\w.]*)", path.read_text("utf-8"), re.M)
        headers = [root / f"{name.replace('.', '/')}.pxd" for name in names]
        for header in (path.with_suffix(".pxd"), *headers):
            if header.exists() and header not in found:
                found.append(header)
    return found


def system_compiler() -> list[str] | None:
    """The command of a C compiler that works here and takes GCC's options, if there is one."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text("#include <stdlib.h>\nint probe;\n")
        for name in [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]:
            command = Interpreter().split_command(name)
            trial = [*command, *FLAGS, "-shared", "probe.c", "-o", "probe.so"]
            try:
                subprocess.run(trial, cwd=folder, capture_output=True, check=True)
            except (OSError, subprocess.CalledProcessError):
                continue
            return command
    return None


def zig_compiler() -> list[str]:
    """Zig's C compiler. Unless it is told otherwise, it compiles for this very processor."""
    return [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"]


def python_headers() -> list[str]:
    folders = [sysconfig.get_path(name) for name in ("include", "platinclude")]
    if not Path(folders[0], "Python.h").exists():
        version = sysconfig.get_python_version()
        raise SystemExit(
            f"tsvd needs Python's C headers to build: install python{version}-dev (Debian, Ubuntu)"
            f" or python{version}-devel (Fedora, RHEL), then try again."
        )
    return [f"-I{folder}" for folder in folders]


def run(*command: str | Path, cwd: Path) -> None:
    """Run Cython or the compiler, and pass on its warnings."""
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, errors="replace")
    # Cython says this of every C function, since DIRECTIVES asks for just that.
    output = re.sub(r"warning: .*Implicit noexcept.*\n", "", done.stdout + done.stderr)
    # And this of every index, in the build that is meant to check them.
    output = re.sub(r"performance hint: .*boundscheck.*\n", "", output)
    if done.returncode:
        raise SystemExit(f"{output}The kernels of tsvd did not compile.")
    sys.stderr.write(output)


@dataclass(frozen=True)
class Build:
    """The kernels of the package in `root`, compiled in one way."""

    root: Path
    compiler: list[str]
    checked: bool = False
    interpreter: Interpreter = Interpreter()

    @property
    def _flags(self) -> list[str]:
        return FLAGS + (CHECKED if self.checked else FAST) + self.interpreter.defines()

    def modules(self) -> dict[str, Path]:
        """Each compiled module in the cache, by the path that it has in the package."""
        sources: dict[str, Path | None] = {SHARED: None, **kernel_sources(self.root)}
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            files = list(pool.map(self._module, sources, sources.values()))
        return {
            name.replace(".", "/") + SUFFIX: file for name, file in zip(sources, files, strict=True)
        }

    def _module(self, name: str, source: Path | None) -> Path:
        inputs = with_declarations(source, self.root) if source else []
        # Zig's command starts with the interpreter, whose path differs from one build to the next.
        compiler = [word for word in self.compiler if word != sys.executable]
        kinds = self._kinds(name) if self.interpreter.is_x86_64 else {}
        settings = compiler, self._flags, kinds, DIRECTIVES, CHOOSER, metadata.version("cython")
        key = hashlib.sha256(repr((settings, [path.read_bytes() for path in inputs])).encode())
        cached = CACHE / f"{name}-{key.hexdigest()[:16]}{SUFFIX}"
        if not cached.exists():
            print(f"compiling {name}", file=sys.stderr)
            CACHE.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=CACHE) as folder:
                self._translate(source, Path(folder, "module.c"))
                self._compile(name, Path(folder)).replace(cached)
        return cached

    @staticmethod
    def _kinds(name: str) -> dict[str, list[str]]:
        """The flags of each copy of a module on x86-64. The last copy is the widest."""
        wide = {"avx512": AVX512} if name.endswith(WITH_LONG_LOOPS) else {}
        return {"plain": [], "avx2": AVX2} | wide

    def _translate(self, source: Path | None, target: Path) -> None:
        directives = DIRECTIVES | {"boundscheck": self.checked}
        options = ["-3", "-X", ",".join(f"{key}={value}" for key, value in directives.items())]
        if source:
            options += ["--shared", SHARED, str(source.relative_to(self.root)), "-o", str(target)]
            run(sys.executable, "-m", "cython", *options, cwd=self.root)
        else:
            named = target.with_stem(SHARED.rpartition(".")[2])
            run(sys.executable, "-m", "cython", "--generate-shared", named, cwd=target.parent)
            named.replace(target)

    def _compile(self, name: str, folder: Path) -> Path:
        command = [*self.compiler, *self._flags, *python_headers()]
        parts, init = ["module.c"], f"PyInit_{name.rpartition('.')[2]}"
        if name == SHARED:
            command.append("-O1")  # it is long, and has no loop that matters
        elif not self.checked and self.interpreter.is_x86_64:
            for kind, flags in (kinds := self._kinds(name)).items():
                # All copies go into one file, so their global names must differ or be shared.
                is_main = "__pyx_module_is_main_" + name.replace(".", "__")
                names = [f"-D{init}=init_{kind}", f"-D{is_main}=is_main_{kind}", "-fcommon"]
                run(*command, *flags, *names, "-c", "module.c", "-o", f"{kind}.o", cwd=folder)
            chooser = CHOOSER.replace("INIT(", f"{init}(").replace("WIDEST", f"init_{[*kinds][-1]}")
            (folder / "chooser.c").write_text(chooser)
            parts = ["chooser.c", *(f"{kind}.o" for kind in kinds)]
        libraries = self.interpreter.link_flags()
        run(*command, "-shared", *parts, *libraries, "-o", "module.so", cwd=folder)
        return folder / "module.so"

    def in_place(self) -> None:
        """Put each module beside its source, and remove those whose source is gone."""
        modules = {self.root / path: cached for path, cached in self.modules().items()}
        for stale in set((self.root / "tsvdcli").rglob(f"*{SUFFIX}")) - set(modules):
            stale.unlink()
        for target, cached in modules.items():
            if not (target.exists() and filecmp.cmp(cached, target, shallow=False)):
                target.unlink(missing_ok=True)  # a running process keeps the old file
                shutil.copy(cached, target)


class KernelHook(BuildHookInterface):  # type: ignore[type-arg]
    def dependencies(self) -> list[str]:
        python_headers()
        return [] if system_compiler() else [ZIG_REQUIREMENT]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build = Build(ROOT, system_compiler() or zig_compiler())
        # For a wheel too, because a Python that is started in the checkout imports it from there.
        build.in_place()
        if version != "editable":
            build_data.update(pure_python=False, infer_tag=True)
            build_data["force_include"] |= {str(f): path for path, f in build.modules().items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", nargs="?", type=Path, default=ROOT, help="a copy of the checkout")
    parser.add_argument("--checked", action="store_true")
    arguments = parser.parse_args()
    Build(
        arguments.root.resolve(), system_compiler() or zig_compiler(), arguments.checked
    ).in_place()


if __name__ == "__main__":
    main()
