"""The C++ extension. Everything else is in pyproject.toml."""

import platform
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pybind11.setup_helpers import Pybind11Extension
from setuptools import setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError, PlatformError

# Only these files get the wider instructions; csrc/dispatch picks among them at run time.
X86_FLAGS = {
    "kernels_avx2.cpp": ["-mavx2", "-mfma", "-mf16c"],
    "kernels_avx512.cpp": [
        "-mavx512f",
        "-mavx512dq",
        "-mavx512bw",
        "-mavx512vl",
        "-mfma",
        "-mf16c",
    ],
}
IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
SOURCES = list(Path("csrc").rglob("*.cpp"))
# The kernels use the vector types of GCC and Clang, which MSVC lacks.
SIMD_PROBE = """#include <Python.h>
#include <optional>
typedef float Four __attribute__((vector_size(16)));
int main() { return std::optional<int>(Four{}[0]).value(); }
"""
OPENMP_PROBE = "#include <omp.h>\nint main() { return !omp_get_max_threads(); }\n"


class BuildKernels(build_ext):
    """Compiles each file with its own flags, in parallel, with OpenMP where there is one."""

    def build_extensions(self) -> None:
        """Without a compiler that can build them, the package is installed without the kernels."""
        if self._can_build(SIMD_PROBE):
            super().build_extensions()
        else:
            self.warn("no C++17 compiler with Python's headers: the CPU kernels are left out")
            self.extensions.clear()

    def build_extension(self, ext: Pybind11Extension) -> None:
        if self._can_build(OPENMP_PROBE, "-fopenmp"):
            ext.extra_compile_args.append("-fopenmp")
            ext.extra_link_args.append("-fopenmp")
        else:
            self.warn("this compiler has no OpenMP: the kernels will run on one thread")
        compile_files = self.compiler.compile

        def compile_each(sources: list[str], extra_postargs: list[str], **options) -> list[str]:
            def compile_one(source: str) -> str:
                flags = extra_postargs + X86_FLAGS.get(Path(source).name, [])
                return compile_files([source], extra_postargs=flags, **options)[0]

            with ThreadPoolExecutor(4) as pool:
                return list(pool.map(compile_one, sources))

        self.compiler.compile = compile_each
        super().build_extension(ext)

    def _can_build(self, program: str, *flags: str) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.cpp")
            probe.write_text(program)
            try:
                objects = self.compiler.compile(
                    [str(probe)], folder, extra_postargs=["-std=c++17", *flags]
                )
                self.compiler.link_shared_object(
                    objects, "probe.so", folder, extra_postargs=list(flags), target_lang="c++"
                )
            except (CompileError, LinkError, PlatformError):
                return False
        return True


setup(
    ext_modules=[
        Pybind11Extension(
            "pinnproj_fast._native",
            sorted(str(path) for path in SOURCES if IS_X86 or path.name not in X86_FLAGS),
            include_dirs=["csrc"],
            depends=sorted(map(str, Path("csrc").rglob("*.hpp"))),
            cxx_std=17,
            # No -ffast-math: NaN must propagate, and sums must keep their order.
            extra_compile_args=["-O3", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv"],
        )
    ],
    cmdclass={"build_ext": BuildKernels},
)
